"""The table of views, and their lookup from arguments, from models and from observations."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from gym_bincover.core.levels import LevelTable
from gym_bincover.scenarios import Scenario, resolve_scenario
from gym_bincover.scenarios.presets import GENERIC_NAME
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array

from .base import View
from .bins import BinsView
from .fields import ObservationConfig, get_field_lengths
from .levels import DictView, FlatView, GymnasiumFlatView, SharesView
from .moves import DEFAULT_N_MOVES, MovesView

# A model is matched with the first view that has its spaces, so append any new view.
VIEWS: dict[str, type[View]] = {
    "dict": DictView,
    "flat": FlatView,
    "gymnasium-flat": GymnasiumFlatView,
    "bins": BinsView,
    "moves": MovesView,
    "shares": SharesView,
}


class ViewSpec(NamedTuple):
    """A key of `VIEWS` and its parameter, from which a `View` is built for a problem."""

    name: str = "dict"
    n_moves: int = 0

    @classmethod
    def from_scenario(cls, scenario: Scenario) -> ViewSpec:
        if scenario.view == "moves":
            return cls("moves", scenario.n_moves or DEFAULT_N_MOVES)
        return cls(scenario.observation if scenario.view == "levels" else scenario.view)

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> ViewSpec:
        """Validate the keys `view`, `observation` and `n_moves`, and ignore all others."""
        names = arguments.keys() & {"view", "observation", "n_moves"}
        overrides = {name: arguments[name] for name in names}
        return cls.from_scenario(resolve_scenario(GENERIC_NAME, overrides))

    @property
    def view_class(self) -> type[View]:
        return VIEWS[self.name]

    def build(
        self, table: LevelTable, field_lengths: dict[str, int], max_open_bins: int | None
    ) -> View:
        return self.view_class(table, field_lengths, max_open_bins or 0, self.n_moves)

    def build_for_config(self, table: LevelTable, config: ObservationConfig) -> View:
        return _build_cached_view(self, table, config)

    def build_for_task(self, task: Task) -> View:
        return _build_cached_view(self, task.table, ObservationConfig.from_task(task))


DICT_VIEW = ViewSpec()


@functools.lru_cache(maxsize=16)  # evaluation requests a view for every episode
def _build_cached_view(spec: ViewSpec, table: LevelTable, config: ObservationConfig) -> View:
    return spec.build(table, get_field_lengths(table, config), config.rules.max_open_bins)


def iterate_views(table: LevelTable, n_actions: int) -> Iterator[View]:
    """Yield every view that an environment with `n_actions` actions can have on this problem."""
    for view_class in VIEWS.values():
        variants = view_class.iterate_variants(table, n_actions)
        yield from (view for view in variants if view.n_actions == n_actions)


def infer_view_class(table: LevelTable, vector: Array) -> type[View] | None:
    """Return the view that most likely produced `vector`, or None if no layout matches."""
    candidates = reversed(VIEWS.values())  # the most distinctive layouts come last in `VIEWS`
    return next((view for view in candidates if view.matches_layout(table, vector)), None)
