"""The interface to HiGHS, and a linear program whose solution is recovered in exact arithmetic."""

import heapq
import signal
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
lazy import highspy

from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.concurrency import ForkSafeLock, defer_interrupt
from gym_bincover.utils.parsing import ExactNumber

type Terms = Mapping[int, ExactNumber]  # coefficients, by column or by row

TOLERANCE = 1e-9
# A solution that cannot be recovered exactly is rounded down to multiples of 1 / GRID_DENOMINATOR.
GRID_DENOMINATOR = 10**9
_MAX_ELIMINATION_OPERATIONS = 600_000
_MAX_DENOMINATOR_BITS = 2000
# HiGHS has one thread pool per process, which must not be reset during another solve.
_HIGHS_LOCK = ForkSafeLock()


def create_highs(**options: float) -> Any:
    """Return a `highspy.Highs` with `options` and without logging."""
    highs = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        highs.setOptionValue(name, value)
    return highs


def run_highs(highs: Any) -> None:
    """Solve interruptibly. Python handles signals only between bytecodes, so HiGHS calls back."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return _run_with_lock(highs)  # the caller handles Ctrl-C
    callbacks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
    with defer_interrupt() as interrupted:

        def stop_if_interrupted(event: Any) -> None:
            event.interrupt(interrupted.is_set())

        for callback in callbacks:
            callback.subscribe(stop_if_interrupted)
        try:
            _run_with_lock(highs)
        finally:
            for callback in callbacks:
                callback.unsubscribe(stop_if_interrupted)


def _run_with_lock(highs: Any) -> None:
    with _HIGHS_LOCK:
        try:
            highs.run()
        finally:  # a child that is forked while the thread pool exists would deadlock
            type(highs).resetGlobalScheduler(True)


class LinearProgram:
    """Maximize `costs · x` over x ≥ 0. Rows and columns can be added between solves.

    Attributes:
        values: The last primal solution, in floats.
        duals: The last dual solution, in floats.
        work: Simplex iterations × rows so far. Unlike time, this is reproducible.
    """

    def __init__(self) -> None:
        self._rows: list[dict[int, ExactNumber]] = []
        self._bounds: list[ExactNumber] = []
        self._costs: list[ExactNumber] = []
        self._highs = create_highs(
            primal_feasibility_tolerance=TOLERANCE, dual_feasibility_tolerance=TOLERANCE
        )
        self.values: FloatArray = np.zeros(0)
        self.duals: FloatArray = np.zeros(0)
        self.work = 0

    def add_column(self, cost: ExactNumber = 0, terms: Terms | None = None) -> int:
        column = len(self._costs)
        self._costs.append(cost)
        for row, coefficient in (terms or {}).items():
            self._rows[row][column] = coefficient
        self._highs.addCol(-float(cost), 0, np.inf, *_to_sparse_vector(terms or {}))
        return column

    def add_row(self, terms: Terms, bound: ExactNumber = 0, is_equality: bool = False) -> int:
        """Add the constraint `terms · x ≤ bound`, or `= bound`, and return its index."""
        self._rows.append(dict(terms))
        self._bounds.append(bound)
        lower = float(bound) if is_equality else -np.inf
        self._highs.addRow(lower, float(bound), *_to_sparse_vector(terms))
        return len(self._rows) - 1

    def set_columns_enabled(self, columns: Iterable[int], is_enabled: bool) -> None:
        """Release `columns`, or fix them at 0."""
        for column in columns:
            self._highs.changeColBounds(column, 0, np.inf if is_enabled else 0)

    def solve(self, max_work: int | None = None) -> float | None:
        """Return the maximum, or None if the program is infeasible or exceeds `max_work`."""
        if max_work is not None:
            max_iterations = min(max(max_work, 0) // len(self._rows), 2**31 - 1)
            self._highs.setOptionValue("simplex_iteration_limit", max_iterations)
        run_highs(self._highs)
        info = self._highs.getInfo()
        self.work += (max(info.simplex_iteration_count, 0) + 10) * len(self._rows)
        if self._highs.getModelStatus().name != "kOptimal":
            return None
        solution = self._highs.getSolution()
        self.values, self.duals = np.array(solution.col_value), -np.array(solution.row_dual)
        return -float(info.objective_function_value)

    def get_exact_values(self) -> list[Fraction]:
        """Return the last solution's exact vertex, or its rounded floats if recovery fails."""
        columns, rows = self._get_basis()
        equations = [
            {column: value for column, value in self._rows[row].items() if column in columns}
            for row in rows
        ]
        solution = _solve_linear_system(equations, [self._bounds[row] for row in rows])
        return _to_dense_fractions(solution, self.values)

    def get_exact_duals(self) -> list[Fraction]:
        """Like `get_exact_values`, for the duals. All rows must be inequalities."""
        columns, rows = self._get_basis()
        equations: dict[int, dict[int, ExactNumber]] = {column: {} for column in sorted(columns)}
        for row in rows:
            for column, coefficient in self._rows[row].items():
                if column in columns:
                    equations[column][row] = coefficient
        costs = [self._costs[column] for column in equations]
        solution = _solve_linear_system(list(equations.values()), costs)
        return _to_dense_fractions(solution, self.duals)

    def _get_basis(self) -> tuple[set[int], list[int]]:
        """Return the basic columns and the tight rows."""
        basic = self._highs.getBasicVariables()[1].tolist()  # the slack of row r is -1 - r
        slack_rows = {-1 - variable for variable in basic if variable < 0}
        tight_rows = [row for row in range(len(self._rows)) if row not in slack_rows]
        return {variable for variable in basic if variable >= 0}, tight_rows


def _to_sparse_vector(terms: Terms) -> tuple[int, object, object]:
    return len(terms), np.fromiter(terms, np.int32), np.fromiter(map(float, terms.values()), float)


def _to_dense_fractions(
    solution: dict[int, Fraction] | None, fallback: FloatArray
) -> list[Fraction]:
    if solution is None or any(value < 0 for value in solution.values()):
        numerators = (int(max(value, 0) * GRID_DENOMINATOR + 1e-3) for value in fallback.tolist())
        return [Fraction(numerator, GRID_DENOMINATOR) for numerator in numerators]
    zero = Fraction(0)
    return [solution.get(index, zero) for index in range(len(fallback))]


def _solve_linear_system(
    equations: list[dict[int, ExactNumber]], rhs: list[ExactNumber]
) -> dict[int, Fraction] | None:
    """Solve a sparse square system by Gaussian elimination, which overwrites both arguments.

    Returns None if the system is singular or too expensive.
    """
    rows_by_variable = defaultdict(set)
    for row, equation in enumerate(equations):
        for variable in equation:
            rows_by_variable[variable].add(row)
    queue = [(len(equation), row) for row, equation in enumerate(equations)]  # shortest first
    heapq.heapify(queue)
    pivots: dict[int, int] = {}
    n_operations = 0
    while queue:
        length, row = heapq.heappop(queue)
        equation = equations[row]
        if row in pivots or length != len(equation):
            continue
        if not equation or n_operations > _MAX_ELIMINATION_OPERATIONS:
            return None
        for variable in equation:
            rows_by_variable[variable].remove(row)
        pivot = pivots[row] = min(equation, key=lambda variable: len(rows_by_variable[variable]))
        for other_row in rows_by_variable.pop(pivot):
            other = equations[other_row]
            factor = Fraction(other.pop(pivot), equation[pivot])
            if factor.denominator.bit_length() > _MAX_DENOMINATOR_BITS:
                return None
            rhs[other_row] -= factor * rhs[row]
            for variable in equation.keys() - {pivot}:
                other[variable] = other.get(variable, 0) - factor * equation[variable]
                rows_by_variable[variable].add(other_row)
                if not other[variable]:
                    del other[variable]
                    rows_by_variable[variable].remove(other_row)
            n_operations += len(equation)
            heapq.heappush(queue, (len(other), other_row))
    solution: dict[int, Fraction] = {}
    for row, pivot in reversed(pivots.items()):
        equation = equations[row]
        known_sum = sum(equation[v] * solution[v] for v in equation if v != pivot)
        solution[pivot] = Fraction(rhs[row] - known_sum, equation[pivot])
    return solution
