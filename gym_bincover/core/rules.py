"""`Rules`: the two constraints on which bins may take an item, and the lookahead."""

import math
from fractions import Fraction
from typing import NamedTuple

from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.parsing import (
    format_rational,
    parse_integer,
    parse_positive,
    parse_rational,
    rational_to_json,
    simplify_fraction,
)

from .levels import LevelTable

_MAX_SHIELD_SLACK = 10**8
MAX_LOOKAHEAD = 64
RULE_ARGUMENT_NAMES = ("max_open_bins", "shield", "shield_slack")


class Rules(NamedTuple):
    """The constraints of an episode. Pickles store the fields by position.

    Attributes:
        max_open_bins: The maximum number of open bins.
        shield: The shield enforces ALG ≥ shield · OPT − shield − shield_slack.
        lookahead: The number of items after the current one that the observation shows.
        has_expert: Whether `shield` is relative to an expert's covered bins instead of OPT.
    """

    max_open_bins: int | None = None
    shield: Fraction | None = None
    shield_slack: Fraction = Fraction(0)
    lookahead: int = 0
    has_expert: bool = False

    def __bool__(self) -> bool:
        """Whether any action can be forbidden."""
        return self.max_open_bins is not None or self.shield is not None

    def __str__(self) -> str:
        """Describe the rules. Sweep directories store this text, so it must not change."""
        clauses = []
        if self.max_open_bins:
            clauses.append(f"at most {format_count(self.max_open_bins, 'open bin')}")
        if self.shield is not None:
            clauses.append(f"shield {format_rational(simplify_fraction(self.shield))}")
            if self.shield_slack:
                slack = format_rational(simplify_fraction(self.shield_slack))
                clauses[-1] += f" with slack {slack}"
        if self.lookahead:
            clauses.append(f"lookahead {self.lookahead}")
        return " and ".join(clauses)

    def to_json(self) -> dict[str, int | float | str | None]:
        """Return the environment's arguments that set these rules."""
        values = {name: getattr(self, name) for name in RULE_ARGUMENT_NAMES}
        values |= {"lookahead": self.lookahead} if self.lookahead else {}
        return {
            name: None if value is None else rational_to_json(parse_rational(value, name))
            for name, value in values.items()
        }


NO_RULES = Rules()


def parse_rules(
    max_open_bins: object = None,
    shield: object = None,
    shield_slack: object = 0,
    lookahead: object = 0,
) -> Rules:
    """Validate a user's rules. `check_shield_provable` then checks them against a problem."""
    slack = parse_shield_slack(shield_slack)
    if slack and shield is None:
        raise InputError(
            f"shield_slack must be 0 without a shield, not {format_value(shield_slack)}. Pass "
            "shield=0.5, for example."
        )
    depth = parse_integer(lookahead or 0, "lookahead", minimum=0)
    if depth > MAX_LOOKAHEAD:
        raise InputError(f"lookahead must be from 0 to {MAX_LOOKAHEAD}, not {depth}.")
    return Rules(
        None if max_open_bins is None else parse_integer(max_open_bins, "max_open_bins"),
        None if shield is None else Fraction(parse_positive(shield, "shield")),
        slack,
        depth,
    )


def parse_shield_slack(value: object) -> Fraction:
    slack = Fraction(parse_rational(value or 0, "shield_slack"))
    if not 0 <= slack <= _MAX_SHIELD_SLACK:
        raise InputError(
            f"shield_slack must be from 0 to {_MAX_SHIELD_SLACK:,} bins, not {format_value(value)}."
        )
    return slack


def compute_max_shield(table: LevelTable) -> Fraction:
    """Return the highest ratio that Dual Next Fit's action always preserves. It is above 1/2."""
    return Fraction(table.capacity, table.max_covered_total)


def check_shield_provable(rules: Rules, table: LevelTable) -> None:
    if rules.shield is None or rules.has_expert:
        return
    if rules.shield > (max_shield := compute_max_shield(table)):
        raise InputError(
            f"shield must be at most {max_shield}, or {math.floor(max_shield * 10**4) / 10**4}, "
            "the highest provable ratio on these sizes, not "
            f"{format_rational(simplify_fraction(rules.shield))}."
        )
