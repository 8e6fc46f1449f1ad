import signal

import numpy as np
import pytest

from gym_bincover.solvers.linear_program import LinearProgram


def test_sigint_interrupts_solve_at_next_iteration(request):
    # A background job starts with SIGINT ignored.
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous_handler))
    rng, program = np.random.default_rng(0), LinearProgram()
    columns = [program.add_column(1) for _ in range(150)]
    for _ in range(150):
        program.add_row(dict(zip(columns, rng.integers(1, 99, 150).tolist(), strict=True)), 1)
    pending_signals = [signal.SIGINT]

    def raise_signal_once(_event):
        if pending_signals:
            signal.raise_signal(pending_signals.pop())

    program._highs.cbSimplexInterrupt.subscribe(raise_signal_once)
    with pytest.raises(KeyboardInterrupt):
        program.solve()
    assert program._highs.getModelStatus().name == "kInterrupt"
    assert program.solve() > 0
