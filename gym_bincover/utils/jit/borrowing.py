"""Pass arrays to a callback without reference counting, which costs more than a policy's step.

A borrowed value is valid only while the caller of the compiled function holds the original.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from ..arrays import Array


def borrow[T](value: T) -> T:
    """Return `value`. In compiled code, its arrays and generators lose their reference counts."""
    return value


def borrow_read_only(array: Array) -> Array:
    """Like `borrow`, for one array that the result cannot modify."""
    view = array.view()
    view.setflags(write=False)
    return view


type_callable(borrow)(lambda context: lambda value: value)
type_callable(borrow_read_only)(lambda context: lambda array: array.copy(readonly=True))


@lower_builtin(borrow, types.Any)  # type: ignore[untyped-decorator]
@lower_builtin(borrow_read_only, types.Array)  # type: ignore[untyped-decorator]
def _lower_borrow(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    def clear_meminfo(value_type: Any, value: Any) -> Any:
        if isinstance(value_type, types.BaseTuple):
            for index, member_type in enumerate(value_type):
                member = clear_meminfo(member_type, builder.extract_value(value, index))
                value = builder.insert_value(value, member, index)
        elif isinstance(value_type, types.Array | types.NumPyRandomGeneratorType):
            index = context.data_model_manager[value_type].get_field_position("meminfo")
            null = cgutils.get_null_value(value.type.elements[index])
            value = builder.insert_value(value, null, index)
        return value

    return clear_meminfo(signature.args[0], args[0])
