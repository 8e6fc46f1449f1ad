"""`CheckResult`: a measured value, compared with a proven bound."""

from fractions import Fraction
from typing import Any, NamedTuple

from gym_bincover.reporting.verdicts import VerdictStatus

type CheckValue = int | Fraction


class CheckResult(NamedTuple):
    name: str
    measured: CheckValue
    relation: str
    bound: CheckValue
    status: VerdictStatus
    detail: str

    def to_dict(self) -> dict[str, Any]:
        return {
            key: (int(value) if value.denominator == 1 else float(value))
            if isinstance(value, Fraction)
            else value
            for key, value in self._asdict().items()
        }


def check_at_least(
    name: str, measured: CheckValue, bound: CheckValue, detail: str, trivial: CheckValue = 0
) -> CheckResult:
    """Check a lower bound. It is "vacuous" unless it exceeds `trivial`."""
    status: VerdictStatus = (
        "violated" if measured < bound else "holds" if bound > trivial else "vacuous"
    )
    return CheckResult(name, measured, "≥", bound, status, detail)


def check_at_most(
    name: str, measured: CheckValue, bound: CheckValue, detail: str, trivial: CheckValue
) -> CheckResult:
    """Check an upper bound. It is "vacuous" unless it is below `trivial`."""
    status: VerdictStatus = (
        "violated" if measured > bound else "holds" if bound < trivial else "vacuous"
    )
    return CheckResult(name, measured, "≤", bound, status, detail)
