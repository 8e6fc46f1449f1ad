"""Random small problems and instances."""

from fractions import Fraction

from hypothesis import strategies as st

from gym_bincover import Problem


@st.composite
def problems(draw, largest=24, max_sizes=5):
    threshold = draw(st.integers(2, largest))
    small = draw(st.integers(1, threshold - 1))
    others = draw(st.sets(st.integers(1, threshold + 2), max_size=max_sizes - 1))
    return Problem(draw(st.permutations(sorted({small, *others}))), threshold)


@st.composite
def instances(draw, max_items=60, **options):
    """A problem, and its items in a shuffled, sorted or arbitrary order."""
    problem = draw(problems(**options))
    counts = [draw(st.integers(0, max_items // len(problem.sizes))) for _ in problem.sizes]
    items = [s for s, n in zip(problem.sizes, counts, strict=True) for _ in range(n)]
    items = items or [problem.sizes[0]]
    if draw(st.booleans()):
        draw(st.randoms(use_true_random=True)).shuffle(items)
    return problem, items


@st.composite
def weights(draw, k):
    """Whole-number weights of a prediction, not all 0."""
    return draw(st.lists(st.integers(0, 6), min_size=k, max_size=k).filter(any))


@st.composite
def rules(draw, problem, capped=None):
    """The environment's arguments for a cap, a provable shield, or both."""
    capped = draw(st.booleans()) if capped is None else capped
    chosen = {"max_open_bins": draw(st.integers(1, 5)) if capped else None}
    if not capped or draw(st.booleans()):
        fullest = problem.levels[-1] + min(max(problem.sizes), problem.threshold)
        ratios = [Fraction(1, 2), Fraction(problem.threshold, fullest), Fraction(2, 7)]
        chosen["shield"] = draw(st.sampled_from(ratios))
        chosen["shield_slack"] = draw(st.sampled_from([0, 0, Fraction(1, 3), 2]))
    return chosen
