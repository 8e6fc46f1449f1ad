"""Find what a function reads: its globals, and the attributes of its parameters."""

import dis
import functools
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple


class Reference(NamedTuple):
    """A read of a global or a closure variable, such as `np.random.rand`."""

    name: str
    attributes: tuple[str, ...]
    line: int | None


@functools.lru_cache(maxsize=1024)
def find_references(code: CodeType) -> tuple[Reference, ...]:
    """Return the references of `code`, including those in its nested functions."""
    references = []
    for nested_code in iterate_code(code):
        instructions = _get_instructions(nested_code)
        for index, instruction in enumerate(instructions):
            is_free = instruction.opname == "LOAD_DEREF" and instruction.argval in code.co_freevars
            if is_free or instruction.opname == "LOAD_GLOBAL":
                loads = itertools.takewhile(_is_attribute_load, instructions[index + 1 :])
                attributes = tuple(load.argval for load in loads)
                line = instruction.line_number
                references.append(Reference(instruction.argval, attributes, line))
    return tuple(references)


@functools.lru_cache(maxsize=1024)
def find_read_attributes(code: CodeType, parameter_index: int) -> frozenset[str] | None:
    """Return the attributes that `code` reads of a parameter, or None if it has any other use."""
    name = code.co_varnames[parameter_index]
    attributes = set()
    for instruction, successor in itertools.pairwise(_get_instructions(code)):
        if instruction.opcode in dis.haslocal or instruction.opcode in dis.hasfree:
            # An instruction may name two variables. Its successor applies to the second.
            operands = instruction.argval
            *others, last = operands if isinstance(operands, tuple) else [operands]
            if name in others or (name == last and not _is_attribute_load(successor)):
                return None
            if name == last:
                attributes.add(successor.argval)
    return frozenset(attributes)


@functools.lru_cache(maxsize=1024)
def has_import(code: CodeType) -> bool:
    instructions = (entry for nested in iterate_code(code) for entry in _get_instructions(nested))
    return any(instruction.opname == "IMPORT_NAME" for instruction in instructions)


def iterate_code(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and that of its nested functions at any depth."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from iterate_code(constant)


def _get_instructions(code: CodeType) -> list[dis.Instruction]:
    return [entry for entry in dis.get_instructions(code) if entry.opname != "EXTENDED_ARG"]


def _is_attribute_load(instruction: dis.Instruction) -> bool:
    return instruction.opname == "LOAD_ATTR"
