"""Running a policy on adversarial inputs."""

import numpy as np
import pytest

from gym_bincover import Batched
from gym_bincover.adversarial import suites
from gym_bincover.adversarial.trials import prepare_trials, run_single_trial, run_trials
from gym_bincover.evaluation.runner import PolicyRunner
from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.scenarios import build_task


@pytest.mark.usefixtures("small_suite")
@pytest.mark.parametrize("prediction", [None, "exact"])
def test_batched_trials_score_like_single_trials(prediction):
    batch_sizes = []

    def select_first_row(observations, masks):
        batch_sizes.append(len(masks))
        return np.zeros(len(masks), int)

    task = build_task("Bounded10", horizon_known=False, prediction=prediction)
    runner = PolicyRunner(as_builtin_policy(Batched(select_first_row, view="moves")), task, "mine")
    trials = prepare_trials(task, suites.build_suite(task.problem, prediction and "any", 40))
    expected = [run_single_trial(runner, trial).covered for trial in trials]
    assert [trial.covered for trial in run_trials(runner, trials)] == expected
    assert max(batch_sizes) == len(trials) > 1
