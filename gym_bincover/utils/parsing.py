"""Parse and validate users' arguments. Numbers become exact rationals.

The parameter `argument` is the name that an error message gives to `value`.
"""

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any, TypeGuard

import numpy as np

from gym_bincover.errors import InputError, LimitError, format_value

from . import limits

type ExactNumber = int | Fraction
# A file can hold a million distinct sizes. Until they are rounded or rejected they stay Decimals,
# which are also exact and much faster.
type ExactOrDecimal = ExactNumber | Decimal
type NumberLike = int | float | str | Fraction | Decimal | np.number[Any]

_MAX_TEXT_LENGTH = 1000
_MAX_MAGNITUDE = 10**limits.MAX_EXPONENT


def parse_rational(value: object, argument: str) -> ExactNumber:
    """Return `value` as an int if it is integral, and otherwise as a Fraction.

    >>> [parse_rational(value, "size") for value in (0.1 * 3, "1/3", 2.0)]
    [Fraction(3, 10), Fraction(1, 3), 2]
    """
    if isinstance(value, bool | np.bool_):
        raise _build_number_error(value, argument)
    if isinstance(value, int | np.integer):
        if abs(int(value)) > _MAX_MAGNITUDE:
            raise _build_range_error(value, argument)
        return int(value)
    if isinstance(value, Decimal):
        return simplify_fraction(_parse_decimal(value, argument))
    if isinstance(value, str):
        return simplify_fraction(_parse_text(value, argument))
    if isinstance(value, float | np.floating):
        return simplify_fraction(_parse_float(value, argument))
    if isinstance(value, numbers.Rational):
        fraction = Fraction(value)
        if max(abs(fraction.numerator), fraction.denominator) > _MAX_MAGNITUDE**2:
            raise _build_range_error(value, argument)
        return simplify_fraction(fraction)
    raise _build_number_error(value, argument)


def simplify_fraction(value: Fraction) -> ExactNumber:
    return value.numerator if value.denominator == 1 else value


def parse_positive(value: object, argument: str) -> ExactNumber:
    number = parse_rational(value, argument)
    if number <= 0:
        raise InputError(f"{argument} must be positive, not {format_value(value)}.")
    return number


def parse_positive_decimal(value: object, argument: str) -> ExactNumber:
    """Like `parse_positive`, but a float is its printed decimal, never a nearby fraction.

    >>> weight = np.float32(349.9999)
    >>> parse_positive_decimal(weight, "weight"), parse_positive(weight, "weight")
    (Fraction(3499999, 10000), 350)
    """
    is_float = isinstance(value, float | np.floating) and 0 < value < math.inf
    return parse_positive(Decimal(str(value)) if is_float else value, argument)


def parse_integer(value: object, argument: str, minimum: int = 1) -> int:
    number = parse_rational(value, argument)
    if not isinstance(number, int) or number < minimum:
        raise InputError(
            f"{argument} must be a whole number of at least {minimum}, not {format_value(value)}."
        )
    return number


def parse_proportion(value: object, argument: str, *, inclusive: bool = False) -> Fraction:
    """Parse a number in (0, 1), or in [0, 1] if `inclusive`."""
    number = Fraction(parse_rational(value, argument))
    if not (0 <= number <= 1 if inclusive else 0 < number < 1):
        interval = "from 0 to 1" if inclusive else "strictly between 0 and 1"
        raise InputError(f"{argument} must lie {interval}, not {format_value(value)}.")
    return number


def parse_boolean(value: object, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument} must be True or False, not {format_value(value)}.")
    return bool(value)


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    """Return whether `value` is a non-string sequence, such as Hydra's `ListConfig`."""
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def format_rational(value: ExactNumber) -> str:
    """Format `value` for `parse_rational`, as a decimal if it has a finite expansion.

    >>> format_rational(Fraction(51, 8)), format_rational(Fraction(1, 3)), format_rational(500)
    ('6.375', '1/3', '500')
    """
    n_decimals = value.denominator.bit_length()
    scaled = value * 10**n_decimals
    if isinstance(value, int) or scaled.denominator != 1:
        return str(value)
    return format(Decimal(f"{scaled}e-{n_decimals}"), "f").rstrip("0").rstrip(".")


def rational_to_json(value: ExactNumber) -> int | float | str:
    """Return a JSON number that round-trips through `parse_rational`, or else a string."""
    if isinstance(value, int):
        return value
    text = format_rational(value)
    round_trips = "/" not in text and parse_rational(float(text), "value") == value
    return float(text) if round_trips else text


def _parse_float(value: float | np.floating[Any], argument: str) -> Fraction:
    if not math.isfinite(value):
        raise _build_number_error(value, argument)
    shortest = Decimal(str(value))
    decimal = _parse_decimal(shortest, argument)
    max_digits = 12 if np.asarray(value).itemsize >= 8 else 6
    if len(shortest.normalize().as_tuple().digits) <= max_digits:
        return decimal
    binary = Fraction(float(value))
    nearest = binary.limit_denominator(1000)
    return nearest if abs(nearest - binary) <= 4 * abs(float(np.spacing(value))) else decimal


def _parse_text(text: str, argument: str) -> Fraction:
    if len(text) > _MAX_TEXT_LENGTH or "_" in text:
        raise _build_number_error(text, argument)
    numerator, slash, denominator = text.partition("/")
    try:
        value = _parse_decimal(Decimal(numerator), argument)
        return value / _parse_decimal(Decimal(denominator), argument) if slash else value
    except InvalidOperation, ZeroDivisionError:
        raise _build_number_error(text, argument) from None


def _parse_decimal(value: Decimal, argument: str) -> Fraction:
    if not value.is_finite():
        raise _build_number_error(str(value), argument)
    if abs(value.adjusted()) > limits.MAX_EXPONENT:  # converting 1e999999999 would exhaust memory
        raise _build_range_error(str(value), argument)
    return Fraction(value)


def _build_number_error(value: object, argument: str) -> InputError:
    return InputError(f"{argument} must be a finite number, not {format_value(value)}.")


def _build_range_error(value: object, argument: str) -> LimitError:
    return LimitError(
        f"{argument} is {format_value(value)}, past the limit of 1e-{limits.MAX_EXPONENT} to "
        f"1e{limits.MAX_EXPONENT} on numbers. Correct it, or use another unit."
    )
