"""Operations on a vector of `WIDTH` float32 values, which compiled code keeps in SIMD registers.

Numba's loop vectorizer stores an accumulator to memory in every iteration, which is several times
slower. Each function has a NumPy body, for `NUMBA_DISABLE_JIT=1`, and an LLVM lowering. No
operation is fused or reordered, so the results are equal on every processor.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ..arrays import Array
from .decorators import jit_inline

WIDTH = 48
_CACHE_LINE_BYTES = 64
# LLVM splits a vector into scalars unless its length is a power of two, so this has three parts.
_PART_WIDTH = 16
_LLVM_PART = ir.VectorType(ir.FloatType(), _PART_WIDTH)
_LLVM_VECTOR = ir.ArrayType(_LLVM_PART, WIDTH // _PART_WIDTH)
_LLVM_ZERO_PART = ir.Constant(_LLVM_PART, None)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(f"float32x{WIDTH}")


_VECTOR = _VectorType()
register_model(_VectorType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _LLVM_VECTOR)
)


def _register_lowering[F: Callable[..., Any]](
    emit: Callable[..., Any], result_type: Any, *arg_types: Any
) -> Callable[[F], F]:
    """Compile calls of the decorated function to `emit(context, builder, signature, args)`."""

    def register(function: F) -> F:
        # Numba binds the arguments to the signature of the typer, which `wraps` copies.
        typer = functools.wraps(function)(lambda *_: result_type)
        type_callable(function)(lambda context: typer)
        lower_builtin(function, *arg_types)(emit)
        return function

    return register


def _emit_part_pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    matrix_type, row_type = signature.args[:2]
    assert (matrix_type.dtype, matrix_type.ndim, matrix_type.layout) == (types.float32, 2, "C")
    data = context.make_array(matrix_type)(context, builder, args[0]).data
    row = context.cast(builder, args[1], row_type, types.intp)
    start = builder.gep(data, [builder.mul(row, cgutils.intp_t(WIDTH))])
    return [
        builder.bitcast(builder.gep(start, [cgutils.intp_t(column)]), _LLVM_PART.as_pointer())
        for column in range(0, WIDTH, _PART_WIDTH)
    ]


def _emit_parts(builder: Any, *vectors: Any) -> Iterator[tuple[Any, ...]]:
    """Yield the corresponding parts of `vectors`."""
    return zip(*(cgutils.unpack_tuple(builder, vector) for vector in vectors), strict=True)


def _emit_shuffle(builder: Any, part: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), list(lanes))
    return builder.shuffle_vector(part, part, mask)


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pointers = _emit_part_pointers(context, builder, signature, args)
    return cgutils.pack_array(builder, [builder.load(pointer, align=4) for pointer in pointers])


def _emit_store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pointers = _emit_part_pointers(context, builder, signature, args)
    for part, pointer in zip(cgutils.unpack_tuple(builder, args[2]), pointers, strict=True):
        builder.store(part, pointer, align=4)
    return context.get_dummy_value()


def _emit_add_scaled(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    scalar = context.cast(builder, args[1], signature.args[1], types.float32)
    first_lane = builder.insert_element(_LLVM_ZERO_PART, scalar, cgutils.int32_t(0))
    scalars = _emit_shuffle(builder, first_lane, [0] * _PART_WIDTH)
    pairs = _emit_parts(builder, args[0], args[2])
    sums = [builder.fadd(total, builder.fmul(scalars, part)) for total, part in pairs]
    return cgutils.pack_array(builder, sums)


def _emit_keep_where_positive(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    parts = [
        builder.select(builder.fcmp_ordered(">", condition, _LLVM_ZERO_PART), part, _LLVM_ZERO_PART)
        for part, condition in _emit_parts(builder, *args)
    ]
    return cgutils.pack_array(builder, parts)


def _emit_dot(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    products = [builder.fmul(*pair) for pair in _emit_parts(builder, *args)]
    terms = functools.reduce(builder.fadd, products)
    while half := terms.type.count // 2:
        halves = (_emit_shuffle(builder, terms, range(i, i + half)) for i in (0, half))
        terms = builder.fadd(*halves)
    return builder.extract_element(terms, cgutils.int32_t(0))


@_register_lowering(lambda *_: ir.Constant(_LLVM_VECTOR, None), _VECTOR)
def make_zeros() -> Array:
    return np.zeros(WIDTH, np.float32)


@_register_lowering(_emit_load, _VECTOR, types.Array, types.Integer)
def load_row(matrix: Array, row: int) -> Array:
    """Return a row of a C-contiguous float32 matrix with `WIDTH` columns."""
    return np.array(matrix[row])


@_register_lowering(_emit_store, types.none, types.Array, types.Integer, _VectorType)
def store_row(matrix: Array, row: int, vector: Array) -> None:
    matrix[row] = vector


@_register_lowering(_emit_add_scaled, _VECTOR, _VectorType, types.Float, _VectorType)
def add_scaled(total: Array, scalar: float, vector: Array) -> Array:
    return total + np.float32(scalar) * vector


@_register_lowering(_emit_keep_where_positive, _VECTOR, _VectorType, _VectorType)
def keep_where_positive(vector: Array, condition: Array) -> Array:
    """Return `vector`, with 0 where `condition` is not positive."""
    return np.where(condition > 0, vector, np.float32(0))


@_register_lowering(_emit_dot, types.float32, _VectorType, _VectorType)
def compute_dot(first: Array, second: Array) -> float:
    return float(first @ second)


@jit_inline
def add_product(
    total: Array, inputs: Array, input_row: int, count: int, matrix: Array, first_row: int
) -> Array:
    """Return `total + inputs[input_row, :count] @ matrix[first_row : first_row + count]`."""
    for i in range(count):
        value = inputs[np.uint64(input_row), np.uint64(i)]
        total = add_scaled(total, value, load_row(matrix, first_row + i))
    return total


@jit_inline
def add_outer_product(
    matrix: Array, first_row: int, inputs: Array, input_row: int, count: int, vector: Array
) -> None:
    """Add `outer(inputs[input_row, :count], vector)` to the rows of `matrix` from `first_row`."""
    for i in range(count):
        value = inputs[np.uint64(input_row), np.uint64(i)]
        store_row(matrix, first_row + i, add_scaled(load_row(matrix, first_row + i), value, vector))


def to_aligned(matrix: Array) -> Array:
    """Return a float32 copy that starts on a cache line, so that no load spans two lines."""
    buffer = np.empty(matrix.size + _CACHE_LINE_BYTES, np.float32)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES // buffer.itemsize
    aligned = buffer[start : start + matrix.size].reshape(matrix.shape)
    aligned[:] = matrix
    return aligned
