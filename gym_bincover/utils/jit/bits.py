"""Bit counts of a 64-bit word. In compiled code they are single instructions."""

from typing import Any

from numba.cpython.unsafe import numbers  # private API
from numba.extending import overload


def count_leading_zeros(word: Any) -> int:
    return 64 - int(word).bit_length()


def count_trailing_zeros(word: Any) -> int:
    """`word` must be nonzero."""
    return (int(word) & -int(word)).bit_length() - 1


# Do not pass inline="always": inside an inlined caller, Numba then gives wrong results.
overload(count_leading_zeros, strict=False)(lambda word: lambda word: numbers.leading_zeros(word))
overload(count_trailing_zeros, strict=False)(lambda word: lambda word: numbers.trailing_zeros(word))
