"""Random mutations of an adversarial input's phases."""

from collections.abc import Callable, Sequence

from gym_bincover.sources.adversarial_input import (
    ItemRun,
    Phase,
    PhaseOrder,
    Phases,
    run_length_encode,
    runs_to_phases,
)
from gym_bincover.sources.hostile import RandomSource

MAX_PHASES = 5
_MAX_MOTIF_RUNS = 10
_ORDERS: tuple[PhaseOrder, ...] = ("repeated", "interleaved", "shuffled")


def sample_motif(
    rng: RandomSource, sizes: Sequence[int], max_run_length: int
) -> tuple[ItemRun, ...]:
    """Return one to three runs of `sizes`. A run is a single item with probability over 3/4."""
    return tuple(
        [
            (rng.choice(sizes), 1 + rng.randrange(max_run_length) if rng.random() < 0.25 else 1)
            for _ in range(1 + rng.randrange(3))
        ]
    )


def _sample_scale_factor(rng: RandomSource) -> float:
    """Return 2**x, where x is approximately normal with standard deviation 0.7 or 0.2."""
    normal = 2 * (rng.random() + rng.random() + rng.random() - 1.5)
    return float(2 ** (normal * rng.choice((0.7, 0.7, 0.2))))


class Mutator:
    """Applies random mutations to phases. An operator edits `phases` in place, at `index`.

    Args:
        sizes: The sizes of new items, as indices into `Problem.sizes`.
        max_run_length: The maximum length of a run in a new motif.
    """

    def __init__(self, sizes: Sequence[int], max_run_length: int) -> None:
        self._sizes = sizes
        self._max_run_length = max_run_length

    def mutate(self, phases: Phases, rng: RandomSource) -> Phases:
        """Return `phases` after one or more mutations. The result differs from `phases`."""
        mutant = list(phases)
        while tuple(mutant) == phases or rng.random() < 0.25:
            rng.choice(_MUTATIONS)(self, mutant, rng.randrange(len(mutant)), rng)
        return tuple(mutant)

    def drop_phase(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        if phases[1:]:
            del phases[index]

    def add_phase(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        if len(phases) < MAX_PHASES:
            new_phase = Phase(sample_motif(rng, self._sizes, self._max_run_length))
            length = phases[index].length * rng.choice((0.05, 0.25, 0.5, 1, 1, 2))
            new_index = len(phases) if rng.randrange(2) else rng.randrange(len(phases))
            phases.insert(new_index, new_phase.scale(length / new_phase.length))

    def move_phase(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        phases.insert(rng.randrange(len(phases)), phases.pop(index))

    def scale_phase(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        phases[index] = phases[index].scale(_sample_scale_factor(rng))

    def split_phase(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        """Move a fraction of one phase to a random position."""
        if len(phases) < MAX_PHASES:
            phase, fraction = phases[index], 0.05 + 0.9 * rng.random()
            phases[index] = phase.scale(fraction)
            phases.insert(rng.randrange(len(phases) + 1), phase.scale(1 - fraction))

    def merge_phases(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        """Interleave one phase with the next."""
        if phases[index + 1 :]:
            phases[index : index + 2] = [
                Phase(_count_items(phases[index : index + 2]), 1, "interleaved")
            ]

    def add_mixed_prefix(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        """Move a mix of all phases to the front, so that the input starts like an i.i.d. one."""
        if len(phases) < MAX_PHASES or phases[0].order == "repeated":
            pairs = [(phase, rng.choice((0, 0.02, 0.1, 0.3, 0.6, 0.95))) for phase in phases]
            if prefix := [phase.scale(fraction) for phase, fraction in pairs if fraction]:
                rest = [phase.scale(1 - fraction) for phase, fraction in pairs]
                phases[:] = [Phase(_count_items(prefix), 1, rng.choice(_ORDERS[1:])), *rest]

    def reorder_phase(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        """Move one run of a motif, then optionally interleave, shuffle or group its items."""
        runs, repeats, order = phases[index]
        moved = list(runs)
        moved.insert(rng.randrange(len(moved)), moved.pop(rng.randrange(len(moved))))
        variant = rng.randrange(4)
        if variant == 0:
            phases[index] = Phase(tuple(moved), repeats, order)
        elif variant < 3:
            phases[index] = Phase(_count_items([Phase(tuple(moved), repeats)]), 1, _ORDERS[variant])
        elif len(phases) + len(moved) <= MAX_PHASES + 1:
            phases[index : index + 1] = runs_to_phases(
                (size, count * repeats) for size, count in moved
            )

    def change_size(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        runs = list(phases[index].runs)
        run_index = rng.randrange(len(runs))
        runs[run_index] = (
            self._sample_replacement_size(runs[run_index][0], rng),
            runs[run_index][1],
        )
        phases[index] = phases[index]._replace(runs=tuple(runs))

    def add_size(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        runs = list(phases[index].runs)
        if len(runs) < _MAX_MOTIF_RUNS:
            count = (
                rng.choice(runs)[1] if phases[index].order != "repeated" or rng.randrange(2) else 1
            )
            runs.insert(rng.randrange(len(runs) + 1), (rng.choice(self._sizes), count))
            phases[index] = phases[index]._replace(runs=tuple(runs))

    def drop_size(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        runs = list(phases[index].runs)
        if runs[1:]:
            del runs[rng.randrange(len(runs))]
            phases[index] = phases[index]._replace(runs=tuple(runs))

    def resize_run(self, phases: list[Phase], index: int, rng: RandomSource) -> None:
        runs = list(phases[index].runs)
        if runs[1:]:
            size, count = runs[run_index := rng.randrange(len(runs))]
            resized = round(count * _sample_scale_factor(rng))
            if resized == count:
                resized += rng.choice((-1, 1))
            runs[run_index] = (size, max(resized, 1))
            phases[index] = phases[index]._replace(runs=tuple(runs))

    def _sample_replacement_size(self, size: int, rng: RandomSource) -> int:
        """With over 20 sizes, prefer a neighboring size: it is far likelier to lower the ratio."""
        if len(self._sizes) > 20 and size in self._sizes and rng.randrange(2):
            rank = self._sizes.index(size) + rng.choice((-2, -1, 1, 2))
            return self._sizes[min(max(rank, 0), len(self._sizes) - 1)]
        return rng.choice(self._sizes)


# An operator is repeated to raise its probability. Seeded results depend on this order.
_MUTATIONS: tuple[Callable[[Mutator, list[Phase], int, RandomSource], None], ...] = (
    *(Mutator.drop_phase, Mutator.add_phase, Mutator.add_phase, Mutator.move_phase),
    *(Mutator.scale_phase, Mutator.scale_phase, Mutator.scale_phase, Mutator.split_phase),
    *(Mutator.merge_phases, Mutator.add_mixed_prefix, Mutator.reorder_phase),
    *(Mutator.change_size, Mutator.change_size, Mutator.add_size, Mutator.drop_size),
    Mutator.resize_run,
)


def _count_items(phases: Sequence[Phase]) -> tuple[ItemRun, ...]:
    """Return the total count of every size, in order of first occurrence."""
    totals: dict[int, int] = {}
    for runs, repeats, _ in phases:
        for size, count in runs:
            totals[size] = totals.get(size, 0) + count * repeats
    return tuple(totals.items())


def arrange_runs(runs: Sequence[ItemRun], rng: RandomSource) -> Phases:
    """Arrange `runs` at random: unchanged, reversed, interleaved or shuffled."""
    variant = rng.randrange(6)
    if variant < (4 if len(runs) <= MAX_PHASES else 2):
        return runs_to_phases(runs[::-1] if variant % 2 else runs)
    return (Phase(tuple(runs), 1, "shuffled" if variant % 2 else "interleaved"),)


def match_counts(phases: Phases, target_counts: Sequence[ItemRun], rng: RandomSource) -> Phases:
    """Return an input with exactly `target_counts`, which follows `phases` while items remain."""
    remaining = dict(target_counts)
    prefix = []
    for runs, repeats, order in phases[: MAX_PHASES - 1]:
        if order != "repeated":
            totals = _count_items([Phase(runs, repeats)])
            runs, repeats = (
                tuple((size, min(count, remaining.get(size, 0))) for size, count in totals),
                1,
            )
        if runs := tuple([run for run in runs if remaining.get(run[0])]):
            motif_counts = _count_items([Phase(runs)])
            if repeats := min(repeats, *(remaining[size] // count for size, count in motif_counts)):
                prefix.append(Phase(runs, repeats, order))
                for size, count in motif_counts:
                    remaining[size] -= count * repeats
    rest = [run for run in remaining.items() if run[1]]
    return (*prefix, *(arrange_runs(rest, rng) if rest else ()))


def sample_rotation(items: Sequence[int], rng: RandomSource) -> Phase:
    """Return the ascending `items` as one motif, randomly rotated and possibly reversed."""
    runs = run_length_encode(items)
    offset = rng.randrange(len(runs))
    runs = runs[offset:] + runs[:offset]
    return Phase(runs[::-1] if rng.randrange(2) else runs)
