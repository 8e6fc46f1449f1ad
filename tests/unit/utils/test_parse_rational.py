from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gym_bincover.utils.parsing import format_rational, parse_rational, rational_to_json


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.1 * 3, "3/10"),
        (np.float32(257.01), "25701/100"),
        (np.float32(1 / 3), "1/3"),
        (0.333333333333, "333333333333/1000000000000"),
        (2**-0.5, "0.7071067811865476"),
        (Decimal("1.50"), "3/2"),
        (" 1e-2 ", "1/100"),
        (1e22, "10000000000000000000000"),
    ],
)
def test_parse_rational_returns_exact_value(value, expected):
    assert parse_rational(value, "size") == Fraction(expected)


@given(st.fractions(min_value=Fraction(1, 10**6), max_value=10**6))
def test_text_and_json_round_trip(fraction):
    value = parse_rational(fraction, "size")
    assert parse_rational(format_rational(value), "size") == value
    assert parse_rational(rational_to_json(value), "size") == value
