"""The raw data of an evaluation: one `EpisodeResult` for each policy and episode."""

from typing import NamedTuple

from gym_bincover.core.formulas import compute_ratio_to_opt

# The value of `opt` until it is computed. `ratio` raises for it, since `covered` exceeds it.
UNKNOWN_OPT = -1
_COMPARED_FIELDS = (
    *("n_items", "covered", "opt", "prediction_error", "giveaway", "peak_open_bins"),
    "episode_return",
)


class EpisodeResult(NamedTuple):
    """The result of one policy on one episode.

    Sweep directories and pickles store the fields by position, so add new ones at the end. A field
    that an earlier format did not store is None.

    Attributes:
        seed: The episode's seed.
        n_items: The episode length.
        covered: The number of bins that the policy covered.
        opt: An upper bound on OPT.
        opt_lower_bound: A lower bound on OPT. The optimum is exact if it equals `opt`.
        prediction_error: The L1 error of the prediction, if there is one.
        variant: The index of the instance in an adversarial family.
        guaranteed_covered: The number of bins in Group Covering's complete groups.
        is_random: Whether the policy or the prediction drew random numbers. None if unknown.
        giveaway: The excess weight in the covered bins, as a fraction of `covered × threshold`.
        peak_open_bins: The maximum number of bins that were open at once.
        note: A parameter value that the policy selected for this episode.
        overridden_count: The number of actions that an expert shield replaced.
        restricted_count: The number of items for which an expert shield masked some bin.
        episode_return: The sum of the rewards, if the scenario has wrappers.
        placed_count: The number of items placed, if a wrapper ended the episode early.
        first_row_share: The fraction of the actions that were row 0 of the moves view.
    """

    seed: int
    n_items: int
    covered: int
    opt: int = UNKNOWN_OPT
    opt_lower_bound: int = UNKNOWN_OPT
    prediction_error: float | None = None
    variant: int = 0
    guaranteed_covered: int | None = None
    is_random: bool | None = None
    giveaway: float | None = None
    peak_open_bins: int | None = None
    note: str | None = None
    overridden_count: int | None = None
    restricted_count: int | None = None
    episode_return: float | None = None
    placed_count: int | None = None
    first_row_share: float | None = None

    @property
    def ratio(self) -> float:
        return float(compute_ratio_to_opt(self.covered, self.opt))

    @property
    def is_opt_exact(self) -> bool:
        return self.opt == self.opt_lower_bound

    def matches_stored(self, stored: EpisodeResult) -> bool:
        """Return whether this result reproduces the score fields that `stored` has."""
        return all(
            getattr(stored, name) in (getattr(self, name), None) for name in _COMPARED_FIELDS
        )

    def to_dict(self) -> dict[str, object]:
        """Return the episode's entry in `Report.to_dict`."""
        return {
            "seed": self.seed,
            "n_items": self.n_items,
            "covered": self.covered,
            "opt": self.opt,
            "opt_exact": self.is_opt_exact,
            "ratio": self.ratio,
            **({} if self.episode_return is None else {"return": self.episode_return}),
            "prediction_error": self.prediction_error,
            "giveaway": self.giveaway,
            "peak_open_bins": self.peak_open_bins,
        }


class ResultKey(NamedTuple):
    """Identifies one `PolicyResult` in a sweep."""

    scenario: str
    prediction: str
    policy: str
    run: int = 0  # the index among the training runs that share the label `policy`

    @property
    def run_name(self) -> str:
        """The policy's unique name within a sweep."""
        return format_run_name(self.policy, self.run)


def format_run_name(label: str, run: int) -> str:
    """Name a training run. Run 0 keeps `label`, so that a stored sweep can gain more runs."""
    return f"{label} (run {run})" if run else label


class BlockResult(NamedTuple):
    """The results of one policy on one block of episodes."""

    key: ResultKey
    episodes: list[EpisodeResult]
    errors: dict[int, str]  # the messages of the failed episodes, by seed
    warning: str = ""  # concerns this execution only, so it is not stored


class ScorecardTrack(NamedTuple):
    """One row of a scorecard."""

    name: str
    baseline: str  # the label of the track's best baseline
    user_labels: tuple[str, ...]  # the user's policies, including those that do not support it
