"""Check a `Guarantee` against the results of episodes."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from gym_bincover.core.formulas import compute_tradeoff_slope
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.utils.formatting import compute_log10, format_compact_number, format_count

from .episode_result import EpisodeResult
from .statistics import compute_binomial_tail, compute_half_width, compute_mean

type VerdictStatus = Literal["holds", "violated", "vacuous", "not applicable"]
type _Episodes = Sequence[EpisodeResult]

# A guarantee on a probability or an expectation counts as violated only below this p-value.
_SIGNIFICANCE_LEVEL = 0.001


class Verdict(NamedTuple):
    """The status of a guarantee, with its ratio and its additive loss on these episodes."""

    guarantee: Guarantee
    status: VerdictStatus
    ratio: Fraction
    additive: Fraction = Fraction(0)
    note: str = ""
    # For a vacuous lower bound: about how many items make it positive, if any number does.
    min_n_items: int | None = None

    @property
    def is_applicable(self) -> bool:
        return self.status in ("holds", "violated")

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.guarantee.name,
            "source": self.guarantee.source,
            "kind": self.guarantee.kind,
            "ratio": float(self.ratio),
            **_encode_number("additive", self.additive),
            "status": self.status,
            **_encode_number("bites_from", self.min_n_items),
            "note": self.note,
        }


def _encode_number(key: str, value: Fraction | int | None) -> dict[str, Any]:
    """Return JSON entries for `value`: its logarithm, if a double cannot represent it."""
    if value is None:
        return {key: None}
    if value > 2**53:
        return {key: None, f"{key}_log10": compute_log10(value)}
    return {key: int(value) if value.denominator == 1 else float(value)}


def check_guarantee(guarantee: Guarantee, episodes: _Episodes) -> Verdict:
    """Return the verdict on `guarantee` for one policy's `episodes`."""
    reason = guarantee.void_because
    if guarantee.needs_exact and any(episode.prediction_error != 0 for episode in episodes):
        reason = reason or "the prediction was not exact"
    if reason:
        loss = guarantee.compute_additive_loss(max(episode.n_items for episode in episodes))
        return Verdict(guarantee, "not applicable", guarantee.ratio, max(loss, Fraction(0)), reason)
    return _CHECKS_BY_FORM[guarantee.form](guarantee, episodes)


def compute_floor(verdict: Verdict, episodes: _Episodes) -> float:
    """Return the lower bound that `verdict` gives on the ratio of each of `episodes`, or 0."""
    guarantee = verdict.guarantee
    if guarantee.kind != "floor" or not verdict.is_applicable:
        return 0.0
    if guarantee.form != "linear":
        return float(verdict.ratio)
    arguments = {(episode.opt, episode.n_items) for episode in episodes}
    floor = min(guarantee.compute_lower_bound(opt, n) / max(opt, 1) for opt, n in arguments)
    return float(max(floor, Fraction(0)))


def _check_linear(guarantee: Guarantee, episodes: _Episodes) -> Verdict:
    """Check ALG ≥ ratio·OPT − loss, which an episode may miss with probability `risk`."""
    max_length = max(episode.n_items for episode in episodes)
    loss = guarantee.compute_additive_loss(max_length)
    verdict = Verdict(guarantee, "holds", guarantee.ratio, loss)
    arguments = {
        (opt, episode.n_items)
        for episode in episodes
        for opt in (episode.opt, episode.opt_lower_bound)
    }
    bounds = {pair: guarantee.compute_lower_bound(*pair) for pair in arguments}
    if max(bounds.values()) <= 0:
        total_opt = sum(episode.opt for episode in episodes)
        opt_per_item = Fraction(total_opt, sum(episode.n_items for episode in episodes))
        slope = guarantee.ratio * opt_per_item - guarantee.per_item
        min_n_items = math.floor(guarantee.additive / slope) + 1 if slope > 0 else None
        return _mark_vacuous(verdict, min_n_items and max(min_n_items, max_length + 1))

    def is_significant(n_failures: int) -> bool:
        p_value = compute_binomial_tail(n_failures, len(episodes), float(guarantee.risk))
        return p_value < _SIGNIFICANCE_LEVEL

    n_failures = sum(e.covered < bounds[e.opt_lower_bound, e.n_items] for e in episodes)
    if is_significant(n_failures):
        note = f"below it on {n_failures:,} of {format_count(len(episodes), 'episode')}"
        return verdict._replace(status="violated", note=note)
    if is_significant(sum(e.covered < bounds[e.opt, e.n_items] for e in episodes)):
        return verdict._replace(status="not applicable", note="OPT is not known closely enough")
    return verdict


def _mark_vacuous(verdict: Verdict, min_n_items: int | None) -> Verdict:
    note = "says nothing at any length"
    if min_n_items:
        note = f"says nothing below about {format_compact_number(min_n_items)} items"
    return verdict._replace(status="vacuous", note=note, min_n_items=min_n_items)


def _check_groups(guarantee: Guarantee, episodes: _Episodes) -> Verdict:
    """Check that the policy covered at least the bins of its complete groups."""
    ratio = min(Fraction(e.guaranteed_covered or 0, max(e.opt, 1)) for e in episodes)
    verdict = Verdict(guarantee, "holds", ratio)
    if not any(episode.guaranteed_covered for episode in episodes):
        if max(episode.n_items for episode in episodes) < guarantee.after:
            return _mark_vacuous(verdict, int(guarantee.after))
        note = "says nothing: no group with a bin is complete"
        return verdict._replace(status="vacuous", note=note)
    if any(episode.covered < (episode.guaranteed_covered or 0) for episode in episodes):
        return verdict._replace(status="violated")
    return verdict


def _summarize_variants(
    episodes: _Episodes, n_variants: int
) -> tuple[list[Fraction], list[float], list[int]] | None:
    """Return each variant's mean covered bins, half-width and OPT, or None if one is missing."""
    groups: defaultdict[int, list[EpisodeResult]] = defaultdict(list)
    for episode in episodes:
        groups[episode.variant].append(episode)
    if len(groups) < n_variants:
        return None
    samples = [[episode.covered for episode in groups[variant]] for variant in range(n_variants)]
    means = [Fraction(sum(sample), len(sample)) for sample in samples]
    # A single episode is treated as exact, as it is for a deterministic policy.
    confidence = 1 - _SIGNIFICANCE_LEVEL
    half_widths = [
        compute_half_width(sample, confidence) if len(sample) > 1 else 0 for sample in samples
    ]
    return means, half_widths, [groups[variant][0].opt for variant in range(n_variants)]


def _check_upper_bound(
    guarantee: Guarantee, measured: Fraction, half_width: float, bound: Fraction, note: str
) -> Verdict:
    if measured - Fraction(half_width) > bound:
        return Verdict(guarantee, "violated", bound, note=note)
    if bound >= 1:
        return Verdict(guarantee, "vacuous", bound, note=f"says nothing: {note}")
    return Verdict(guarantee, "holds", bound, note=note)


def _report_missing_variant(guarantee: Guarantee) -> Verdict:
    note = "it needs an episode of each of the family's instances: run more episodes"
    return Verdict(guarantee, "not applicable", guarantee.ratio, note=note)


def _check_family(guarantee: Guarantee, episodes: _Episodes) -> Verdict:
    """Check ΣALG / ΣOPT ≤ ratio, over the k − 1 instances of the lower-bound family."""
    if (summary := _summarize_variants(episodes, guarantee.k - 1)) is None:
        return _report_missing_variant(guarantee)
    means, half_widths, opts = summary
    measured = sum(means) / Fraction(sum(opts))
    half_width = math.hypot(*half_widths) / sum(opts)
    note = f"summed over the family, ALG/OPT is {float(measured):.4f}"
    return _check_upper_bound(guarantee, measured, half_width, guarantee.ratio, note)


def _check_tradeoff(guarantee: Guarantee, episodes: _Episodes) -> Verdict:
    """Check ALG₂ ≤ (n − ALG₁)·k/(k − 2), divided through by OPT₂."""
    if (summary := _summarize_variants(episodes, 2)) is None:
        return _report_missing_variant(guarantee)
    (first, second), half_widths, (n, second_opt) = summary
    factor = compute_tradeoff_slope(guarantee.k) / 2
    scale = max(second_opt, 1)
    measured = second / scale
    half_width = math.hypot(half_widths[0] * factor, half_widths[1]) / scale
    note = (
        f"consistency {float(first / n):.4f} allows this robustness; it has {float(measured):.4f}"
    )
    return _check_upper_bound(guarantee, measured, half_width, (n - first) * factor / scale, note)


def _check_expectation(guarantee: Guarantee, episodes: _Episodes) -> Verdict:
    """Check that the mean number of covered bins is at most that of the best online policy."""
    covered = [episode.covered for episode in episodes]
    bound = -guarantee.additive
    mean = compute_mean(covered)
    # A small sample of integers can have zero variance, so the half-width gets a second term.
    half_width = compute_half_width(covered, 1 - _SIGNIFICANCE_LEVEL)
    half_width -= math.log(_SIGNIFICANCE_LEVEL) / len(covered)
    status: VerdictStatus = "violated" if mean - half_width > bound else "holds"
    note = (
        f"no online policy expects more than {float(bound):.3f} bins; this one averaged {mean:.3f}"
    )
    return Verdict(guarantee, status, guarantee.ratio, note=note)


_CHECKS_BY_FORM: dict[str, Callable[[Guarantee, _Episodes], Verdict]] = {
    "linear": _check_linear,
    "groups": _check_groups,
    "family": _check_family,
    "tradeoff": _check_tradeoff,
    "expectation": _check_expectation,
}
