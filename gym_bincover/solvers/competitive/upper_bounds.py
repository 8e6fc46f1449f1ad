"""Upper bounds on the competitive ratio of every online policy, from trees of inputs.

A policy cannot distinguish two inputs during their common prefix. An LP computes the best ratio on
all inputs of a tree, and its dual solution is the proof. The search tries trees within a budget.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.parsing import ExactNumber
from gym_bincover.utils.progress import ProgressBar

from ..linear_program import LinearProgram
from .covers import (
    FractionalOptimum,
    compute_fractional_optimum,
    count_items_to_reach,
    get_reachable_levels,
)
from .quotas import FractionsBySize

# A sequence of (size, amount) phases. An input's parent is the input without its last phase.
type PhasedInput = tuple[tuple[int, Fraction], ...]

MAX_PREDICTED_SIZES = 50
_MAX_SIMPLEX_WORK = 2 * 10**9  # the sizes 1..200 need about half of this
# A tree's work is the number of its inputs' levels, plus `_WORK_PER_INPUT` for every optimum.
_MAX_TREE_WORK = 100_000
_WORK_PER_INPUT = 40
_MAX_SIZES_FOR_DEEP_TREES = 8
_MAX_DEEP_TREE_INPUTS = 200
_ZERO, _ONE = Fraction(0), Fraction(1)


class InputTreeNode(NamedTuple):
    """The dual variables of one input.

    Attributes:
        weight: The value of a covered bin at the end of the input.
        bin_values: The value of an open bin there, by level.
        is_predicted: Whether the input constrains the consistency instead of the robustness.
    """

    weight: Fraction
    bin_values: dict[int, Fraction]
    is_predicted: bool


class UpperBoundProof(NamedTuple):
    """No online policy exceeds `ratio` on all inputs in `nodes`. Parents precede their children."""

    ratio: Fraction
    nodes: dict[PhasedInput, InputTreeNode]


def sum_amounts_by_size(phases: PhasedInput) -> FractionsBySize:
    amounts: FractionsBySize = {}
    for size, amount in phases:
        amounts[size] = amounts.get(size, 0) + amount
    return dict(sorted(amounts.items()))


def has_frequencies(phases: PhasedInput, prediction: FractionsBySize) -> bool:
    amounts = sum_amounts_by_size(phases)
    total = sum(amounts.values())
    return {size: amount / total for size, amount in amounts.items()} == prediction


_compute_cached_optimum = functools.lru_cache(maxsize=4096)(compute_fractional_optimum)


def compute_input_optimum(table: LevelTable, phases: PhasedInput) -> FractionalOptimum:
    return _compute_cached_optimum(table, frozendict(sum_amounts_by_size(phases)))


def get_levels_after(table: LevelTable, phases: PhasedInput) -> list[int]:
    """Return the levels that a bin can have after `phases`, including 0."""
    return get_reachable_levels(table, frozenset(size for size, _ in phases))


def add_prefixes(inputs: Iterable[PhasedInput]) -> list[PhasedInput]:
    """Return `inputs` and all their non-empty prefixes. Parents precede their children."""
    prefixes = (phases[:end] for phases in inputs for end in range(1, len(phases) + 1))
    return list(dict.fromkeys(prefixes))


def get_max_simplex_work(table: LevelTable) -> int:
    """Return the limit on simplex iterations × rows. More levels make an iteration slower."""
    return _MAX_SIMPLEX_WORK // min(1 + table.n_levels // 1000, 10)


class InputTreeProgram:
    """Maximize the ratio, over the amount of every phase that goes to bins at every level.

    With a `prediction`, maximize the ratio on the inputs that have those frequencies, subject to
    `robustness` on all others.

    Attributes:
        value: The maximum as a float, or 1 if the solver exceeded `max_work`.
        work: The simplex iterations × rows of the solve.
    """

    def __init__(
        self,
        table: LevelTable,
        inputs: Iterable[PhasedInput],
        prediction: FractionsBySize | None = None,
        robustness: ExactNumber = 0,
        max_work: int | None = None,
    ) -> None:
        self._table = table
        self._robustness = robustness
        self._program = program = LinearProgram()
        self._balance_rows: dict[PhasedInput, dict[int, int]] = {}
        self._predicted_inputs: set[PhasedInput] = set()
        ratio_column = program.add_column(1)
        # The bin counts at the end of every input, by level. Level 0 counts the covered bins.
        bin_columns: dict[PhasedInput, dict[int, int]] = {(): {}}
        for phases in add_prefixes(inputs):
            size, amount = phases[-1]
            levels = get_levels_after(table, phases)
            move_columns = {level: program.add_column() for level in levels}
            program.add_row(dict.fromkeys(move_columns.values(), 1), amount)
            bin_columns[phases] = {level: program.add_column() for level in levels}
            balances = {level: {column: 1} for level, column in bin_columns[phases].items()}
            for level, column in bin_columns[phases[:-1]].items():
                balances[level][column] = -1
            for level, column in move_columns.items():
                balances[int(table.next_level[size, level])][column] = -1
                if level:
                    balances[level][column] = 1
            rows = {level: program.add_row(balances[level]) for level in levels}
            self._balance_rows[phases] = rows
            opt, covered_column = compute_input_optimum(table, phases).lower, bin_columns[phases][0]
            if prediction is None or has_frequencies(phases, prediction):
                self._predicted_inputs.add(phases)
                program.add_row({ratio_column: opt, covered_column: -1})
            else:
                program.add_row({covered_column: -1}, -robustness * opt)
        value = program.solve(max_work or get_max_simplex_work(table))
        self.work = program.work
        self.value = 1.0 if value is None else value
        self._is_solved = value is not None

    def extract_proof(self) -> UpperBoundProof | None:
        """Return the dual solution and its exactly verified bound, or None if unsolved."""
        if not self._is_solved:
            return None
        duals = self._program.get_exact_duals()
        nodes = {}
        # A row's dual is the value of a bin, summed over its input and all descendants.
        descendant_values = _create_level_values()
        for phases, rows in reversed(self._balance_rows.items()):
            inherited = descendant_values[phases]
            values = {level: max(duals[rows[level]] - inherited[level], _ZERO) for level in rows}
            for level, value in values.items():
                descendant_values[phases[:-1]][level] += value + inherited[level]
            weight = values.pop(0)
            values = {level: value for level, value in values.items() if value}
            nodes[phases] = InputTreeNode(weight, values, phases in self._predicted_inputs)
        support = (key for key in self._balance_rows if nodes[key].weight or nodes[key].bin_values)
        nodes = {phases: nodes[phases] for phases in add_prefixes(support)}
        return UpperBoundProof(verify_upper_bound(self._table, nodes, self._robustness), nodes)


def _create_level_values() -> defaultdict[PhasedInput, defaultdict[int, Fraction]]:
    return defaultdict(lambda: defaultdict(Fraction))


def verify_upper_bound(
    table: LevelTable, nodes: dict[PhasedInput, InputTreeNode], robustness: ExactNumber
) -> Fraction:
    """Return the upper bound that `nodes` prove. Any non-negative values give a valid bound.

    An item increases the total value of all bins by at most the maximum gain in its phase.
    """
    subtree_values = _create_level_values()  # level 0 is a covered bin
    max_total_value = robustness_term = predicted_opt = _ZERO
    for phases, node in reversed(nodes.items()):
        values = subtree_values[phases]
        for level, value in {0: node.weight, **node.bin_values}.items():
            values[level] += value
        for level, value in values.items():
            subtree_values[phases[:-1]][level] += value
        size, amount = phases[-1]
        max_total_value += amount * max(
            values[int(table.next_level[size, level])] - (values[level] if level else 0)
            for level in get_levels_after(table, phases)
        )
        weighted_opt = node.weight and node.weight * compute_input_optimum(table, phases).lower
        if node.is_predicted:
            predicted_opt += weighted_opt
        else:
            robustness_term += robustness * weighted_opt
    return (max_total_value - robustness_term) / predicted_opt


def get_noncovering_sizes(table: LevelTable) -> list[int]:
    """Return the sizes below the threshold, in ascending order."""
    return [size for size in table.ascending.tolist() if table.weights[size] < table.capacity]


def extend_with_partners(table: LevelTable, root: PhasedInput) -> list[PhasedInput]:
    """Return the one-phase `root`, and its extensions by just enough of one size to cover it."""
    ((size, amount),) = root
    inputs = [root]
    for partner in get_noncovering_sizes(table) if table.weights[size] < table.capacity else ():
        if partner != size:
            lighter, heavier = sorted((table.weights[size], table.weights[partner]))
            count = Fraction(count_items_to_reach(table.capacity - heavier, lighter))
            factor = count if heavier == table.weights[size] else 1 / count
            inputs.append((*root, (partner, amount * factor)))
    return inputs


def _estimate_work(table: LevelTable, inputs: list[PhasedInput]) -> int:
    return sum(len(get_levels_after(table, p)) + _WORK_PER_INPUT for p in add_prefixes(inputs))


def _build_trivial_proof(phases: PhasedInput) -> UpperBoundProof:
    """Return the bound of 1, which holds because no policy exceeds OPT."""
    nodes = {
        prefix: InputTreeNode(Fraction(prefix == phases), {}, prefix == phases)
        for prefix in add_prefixes([phases])
    }
    return UpperBoundProof(_ONE, nodes)


def _select_tightest(*proofs: UpperBoundProof | None) -> UpperBoundProof:
    return min(filter(None, proofs), key=lambda proof: proof.ratio)


def build_smallest_first_inputs(table: LevelTable) -> list[PhasedInput]:
    return extend_with_partners(table, ((get_noncovering_sizes(table)[0], _ONE),))


def compute_smallest_first_bound(table: LevelTable) -> UpperBoundProof:
    """Return the upper bound from the inputs that start with the smallest size."""
    return _solve_smallest_first_tree(table)[0]


@functools.lru_cache(maxsize=16)
def _solve_smallest_first_tree(table: LevelTable) -> tuple[UpperBoundProof, int]:
    """Return that bound, and the simplex work that remains for other trees."""
    root, *_ = inputs = build_smallest_first_inputs(table)
    if (work := _estimate_work(table, inputs)) > _MAX_TREE_WORK:
        inputs = inputs[:: -(-work // _MAX_TREE_WORK)]
        if len(inputs) < 2:  # a single input proves nothing
            return _build_trivial_proof(root), 0
    program = InputTreeProgram(table, inputs)
    proof = _select_tightest(program.extract_proof(), _build_trivial_proof(root))
    return proof, get_max_simplex_work(table) - program.work


@functools.lru_cache(maxsize=16)
def find_best_upper_bound(table: LevelTable, lower_bound: Fraction) -> tuple[UpperBoundProof, bool]:
    """Return the tightest bound found, and whether the search finished within its budget.

    The search stops early if it reaches `lower_bound`.
    """
    best, simplex_budget = _solve_smallest_first_tree(table)
    sizes = get_noncovering_sizes(table)
    # In bit-reversed order, every prefix is spread evenly over the sizes.
    order = sorted(range(len(sizes)), key=lambda index: f"{index:016b}"[::-1])
    roots: list[PhasedInput] = [((sizes[index], _ONE),) for index in order]
    trees: Iterator[list[PhasedInput]] = (extend_with_partners(table, root) for root in roots[1:])
    if len(sizes) <= _MAX_SIZES_FOR_DEEP_TREES:
        max_inputs = _MAX_DEEP_TREE_INPUTS // len(roots)
        trees = itertools.chain(trees, (_grow_tree(table, root, max_inputs) for root in roots))
    work = 0
    with ProgressBar("finding the hard inputs", _MAX_TREE_WORK) as bar:
        while best.ratio > lower_bound and (inputs := next(trees, None)):
            work += _estimate_work(table, inputs)
            if work > _MAX_TREE_WORK or simplex_budget <= 0:
                return best, False
            program = InputTreeProgram(table, inputs, max_work=simplex_budget)
            simplex_budget -= program.work
            if program.value < best.ratio - 1e-9:
                best = _select_tightest(best, program.extract_proof())
            bar.advance_to(work)
    return best, simplex_budget > 0


def _grow_tree(table: LevelTable, root: PhasedInput, max_inputs: int) -> list[PhasedInput]:
    """Grow a tree breadth-first. Every new phase ends at a breakpoint of the optimum."""
    inputs = [root]
    for phases in inputs:
        for size in get_noncovering_sizes(table):
            if size != phases[-1][0] and len(inputs) < max_inputs:
                amounts = _find_breakpoints(table, phases, size)
                inputs += [(*phases, (size, amount)) for amount in amounts]
    return inputs


def _find_breakpoints(table: LevelTable, phases: PhasedInput, size: int) -> Iterator[Fraction]:
    """Yield the amounts of `size` at which the concave, piecewise linear optimum changes slope."""

    def compute_tangent(amount: Fraction) -> tuple[Fraction, Fraction]:  # (intercept, slope)
        optimum = compute_input_optimum(table, (*phases, (size, amount)))
        return optimum.upper - optimum.prices[size] * amount, optimum.prices[size]

    amounts = sum_amounts_by_size(phases).values()
    intervals = [(compute_tangent(min(amounts) / 100), compute_tangent(100 * sum(amounts, _ZERO)))]
    for left, right in intervals:
        if left[1] > right[1] and (amount := (right[0] - left[0]) / (left[1] - right[1])) > 0:
            middle = compute_tangent(amount)
            if middle[0] + middle[1] * amount >= left[0] + left[1] * amount:
                yield amount
            else:
                intervals += [(left, middle), (middle, right)]


def build_consistency_inputs(table: LevelTable, prediction: FractionsBySize) -> list[PhasedInput]:
    """Return the predicted items in both sorted orders, with branches after their first phases."""
    ascending = tuple(
        (size, prediction[size]) for size in table.ascending.tolist() if size in prediction
    )
    leaves = [ascending, ascending[::-1]]
    return leaves + [phases for leaf in leaves for phases in extend_with_partners(table, leaf[:1])]


def compute_consistency_upper_bound(
    table: LevelTable, prediction: FractionsBySize, robustness: Fraction
) -> tuple[UpperBoundProof, bool]:
    """Return a bound on the consistency at `robustness`, and whether it was within the budget."""
    ascending, *_ = inputs = build_consistency_inputs(table, prediction)
    if len(ascending) > MAX_PREDICTED_SIZES or _estimate_work(table, inputs) > _MAX_TREE_WORK // 4:
        return _build_trivial_proof(ascending), False
    program = InputTreeProgram(table, inputs, prediction, robustness)
    proof = _select_tightest(program.extract_proof(), _build_trivial_proof(ascending))
    return proof, program.work < get_max_simplex_work(table)
