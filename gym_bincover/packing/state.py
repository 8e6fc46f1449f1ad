"""A line's state as plain data, and its validation.

Exact numbers are stored as strings, such as "124.5" or "1/3".
"""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from gym_bincover.errors import InputError, format_value
from gym_bincover.migrations.packer import migrate_line_state
from gym_bincover.policies.serialization import MAX_COUNT, decode_integer
from gym_bincover.utils.parsing import (
    ExactNumber,
    format_rational,
    parse_integer,
    parse_positive,
    parse_rational,
    simplify_fraction,
)


class _TrackedMapping(Mapping[str, Any]):
    """A read-only view that appends the path and the value of each lookup to `lookups`."""

    def __init__(
        self, data: Mapping[str, Any], prefix: str, lookups: list[tuple[str, Any]]
    ) -> None:
        self._data = data
        self._prefix = prefix
        self._lookups = lookups

    def __getitem__(self, key: str) -> Any:
        value, path = self._data[key], f"{self._prefix}{key}"
        self._lookups.append((path, value))
        is_nested = isinstance(value, Mapping)
        return _TrackedMapping(value, f"{path}.", self._lookups) if is_nested else value

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        return repr(self._data)


@contextlib.contextmanager
def report_damage(data: Mapping[str, Any], prefix: str = "") -> Iterator[Mapping[str, Any]]:
    """Yield a view of `data`, and convert errors in the block to an `InputError`.

    A type or value error is attributed to the field that was last read from the view.
    """
    lookups: list[tuple[str, Any]] = [(prefix.rstrip(".") or "state", data)]
    try:
        yield _TrackedMapping(data, prefix, lookups)
    except KeyError as error:
        cause = f"it lacks {error}"
    except InputError as error:
        cause = str(error).rstrip(".")
    except RecursionError:
        cause = "it is nested too deeply"
    except ValueError, TypeError, AttributeError, OverflowError:
        path, value = lookups[-1]
        cause = f"{path} has the invalid value {format_value(value)}"
    else:
        return
    raise InputError(f"the state is damaged: {cause}.") from None


FORMAT = 3
_MAX_ITEMS = 2**53
_MAX_DEFICIT = 2**18  # in bins: more would overflow the shield's int64 account


class ShieldAccount(NamedTuple):
    """A shield's ratio and slack, and its balance in bins (`room`)."""

    ratio: Fraction
    slack: Fraction
    room: Fraction


class ExpertShieldState(NamedTuple):
    """A shield with an expert. Its account began when the line had `covered_before` bins."""

    fingerprint: str  # of the expert
    ratio: Fraction
    slack: Fraction
    covered_before: int
    station: StationState  # the expert's

    def to_json(self) -> dict[str, Any]:
        fields = self._asdict() | {
            "ratio": format_exact(self.ratio),
            "slack": format_exact(self.slack),
        }
        del fields["station"]
        return fields | self.station.to_json()


class PlanState(NamedTuple):
    """The mapping from a plan's bins to packs: see `PlannedPacks`."""

    gates: dict[int, list[int | None]]  # by level; None marks a released pack
    spare: list[int]  # open packs whose planned bin is closed
    inherited: list[int]  # packs that were open before the plan began
    shield_room: int | None  # the balance of a shield on the plan's bins

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {
            "gates": {str(level): level_gates for level, level_gates in self.gates.items()}
        }


class ActorState(NamedTuple):
    """An actor's `get_state()`, and the hash of the configuration that it is valid for."""

    fingerprint: str
    state: Mapping[str, Any]


class StationState(NamedTuple):
    covered: int
    packed: ExactNumber  # the total weight in covered bins
    open_bins: dict[int, ExactNumber]
    shield: ShieldAccount | None = None
    expert: ExpertShieldState | None = None
    plan: PlanState | None = None
    policy: ActorState | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "covered": self.covered,
            "packed": format_exact(self.packed),
            "open_bins": {
                str(gate): format_exact(self.open_bins[gate]) for gate in sorted(self.open_bins)
            },
            "shield": self.shield
            and {key: format_exact(value) for key, value in self.shield._asdict().items()},
            "expert": self.expert and self.expert.to_json(),
            "plan": self.plan and self.plan.to_json(),
            "policy": self.policy and self.policy._asdict(),
        }


class LineState(NamedTuple):
    threshold: ExactNumber
    max_open_bins: int | None
    unit: str | None
    placed: int
    seen: dict[str, int]  # by size, as text
    station: StationState

    def to_json(self) -> dict[str, Any]:
        fields = self._asdict() | {"threshold": format_exact(self.threshold)}
        del fields["station"]
        return {"format": FORMAT, **fields, **self.station.to_json()}

    def check_same_line(self, other: LineState) -> None:
        """Raise `InputError` unless `other` has the same threshold, `max_open_bins` and unit."""
        differences = []
        if self.threshold != other.threshold:
            differences.append(
                f"threshold {format_exact(self.threshold)}, not {format_exact(other.threshold)}"
            )
        if self.max_open_bins != other.max_open_bins:
            differences.append(f"max_open_bins {self.max_open_bins}, not {other.max_open_bins}")
        if self.unit and other.unit and self.unit != other.unit:
            differences.append(f"the unit {self.unit}, not {other.unit}")
        if differences:
            raise InputError(f"the state is from a line with {' and '.join(differences)}.")


@functools.lru_cache(maxsize=4096)  # each item changes one total, and the state formats them all
def format_exact(value: ExactNumber) -> str:
    return format_rational(simplify_fraction(Fraction(value)))


def parse_state(data: Any) -> LineState:
    """Validate every value of a state, since a wrong total would release an underweight pack."""
    if not isinstance(data, Mapping) or "format" not in data:
        raise InputError(f"state must be the result of Packer.state(), not {format_value(data)}.")
    with report_damage(data) as fields:
        data = migrate_line_state(fields)
    if data["format"] == FORMAT:
        with report_damage(data) as fields:
            return _parse_line_state(fields)
    raise InputError(
        f"the state is in format {format_value(data['format'])}, and this release reads formats "
        f"up to {FORMAT}. If it is newer, upgrade gym-bincover."
    )


def _parse_line_state(data: Mapping[str, Any]) -> LineState:
    threshold = parse_positive(data["threshold"], "threshold")
    max_open_bins = (
        None
        if data["max_open_bins"] is None
        else parse_integer(data["max_open_bins"], "max_open_bins")
    )
    placed = parse_integer(data["placed"], "placed", minimum=0)
    seen = {
        format_exact(parse_positive(size, "a size")): parse_integer(count, "a count", minimum=0)
        for size, count in _get_field(data, "seen", Mapping).items()
    }
    decode_integer(placed, "placed", maximum=_MAX_ITEMS)
    if sum(seen.values()) != placed:
        raise InputError(f"seen must sum to placed={placed}, not {sum(seen.values())}")
    if not isinstance(data["unit"], str | None):
        raise InputError(f"unit must be a str or None, not {format_value(data['unit'])}")
    station = _parse_station_state(data, threshold, max_open_bins, placed)
    return LineState(threshold, max_open_bins, data["unit"], placed, seen, station)


def _get_field(data: Mapping[str, Any], key: str, expected: type, is_nullable: bool = False) -> Any:
    value = data[key]
    if not (isinstance(value, expected) or (is_nullable and value is None)):
        raise InputError(f"{key} must be a {expected.__name__.lower()}, not {format_value(value)}")
    return value


def _parse_station_state(
    data: Mapping[str, Any], threshold: ExactNumber, max_open_bins: int | None, placed: int
) -> StationState:
    stored_bins = _get_field(data, "open_bins", Mapping)
    open_bins = {
        parse_integer(gate, "a gate", minimum=0): parse_positive(total, "a pack's total")
        for gate, total in stored_bins.items()
    }
    if len(open_bins) < len(stored_bins):
        raise InputError(f"open_bins has a gate twice: {format_value(list(stored_bins))}")
    for gate, total in open_bins.items():
        if gate >= min(max_open_bins or placed, placed) or total >= threshold:
            raise InputError(f"gate {gate} cannot be open with {format_exact(total)}")
    covered = decode_integer(
        parse_integer(data["covered"], "covered", minimum=0), "covered", 0, placed
    )
    packed = parse_rational(data["packed"], "packed")
    if packed < covered * threshold:
        raise InputError(f"{covered} covered bins cannot have held {format_exact(packed)}")
    account = expert = plan = policy = None
    if (stored := _get_field(data, "shield", Mapping, is_nullable=True)) is not None:
        account = ShieldAccount(
            *(Fraction(parse_rational(stored[key], key)) for key in ShieldAccount._fields)
        )
        if account.room < -_MAX_DEFICIT:
            raise InputError(
                f"room must be at least {-_MAX_DEFICIT}, not {format_exact(account.room)}"
            )
    if (stored := _get_field(data, "expert", Mapping, is_nullable=True)) is not None:
        ratio, slack = (Fraction(parse_rational(stored[key], key)) for key in ("ratio", "slack"))
        covered_before = parse_integer(stored["covered_before"], "covered_before", minimum=0)
        decode_integer(covered_before, "covered_before", maximum=covered)
        station = _parse_station_state(stored, threshold, max_open_bins, placed)
        expert = ExpertShieldState(
            _get_field(stored, "fingerprint", str), ratio, slack, covered_before, station
        )
    if (stored := _get_field(data, "plan", Mapping, is_nullable=True)) is not None:
        plan = _parse_plan_state(stored, open_bins, is_constrained=bool(account or max_open_bins))
    if (stored := _get_field(data, "policy", Mapping, is_nullable=True)) is not None:
        fingerprint = _get_field(stored, "fingerprint", str)
        policy = ActorState(fingerprint, _get_field(stored, "state", Mapping))
    return StationState(covered, packed, open_bins, account, expert, plan, policy)


def _parse_plan_state(
    data: Mapping[str, Any], open_bins: Mapping[int, ExactNumber], is_constrained: bool
) -> PlanState:
    """Parse a plan. If the rules can override it, it may repeat a gate or name a released one."""
    gates = {
        parse_integer(level, "a level"): [
            None if gate is None else decode_integer(gate, "a gate of its plan")
            for gate in level_gates
        ]
        for level, level_gates in _get_field(data, "gates", Mapping).items()
    }
    spare, inherited = (
        [decode_integer(gate, f"a gate of {key}") for gate in _get_field(data, key, Sequence)]
        for key in ("spare", "inherited")
    )
    planned = [gate for level_gates in gates.values() for gate in level_gates if gate is not None]
    checked = spare + inherited + ([] if is_constrained else planned)
    for gate in checked:
        if gate not in open_bins:
            raise InputError(f"its plan has a pack at gate {gate}, which is not open")
    if not is_constrained and sorted(checked) != sorted(open_bins):
        raise InputError(
            f"its plan must have each open gate once, {format_value(sorted(open_bins))}, not "
            f"{format_value(sorted(checked))}"
        )
    balance = data["shield_room"]
    balance = None if balance is None else decode_integer(balance, "shield_room", -MAX_COUNT)
    return PlanState(gates, spare, inherited, balance)
