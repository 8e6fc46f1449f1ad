import numpy as np

from gym_bincover.envs.rendering.scene import Scene
from gym_bincover.scenarios import build_task


def test_stacks_account_for_every_open_bin():
    scene = Scene(build_task(sizes=range(1, 100), threshold=100), np.arange(900) % 99, None)
    scene.apply_actions(np.zeros(900, dtype=np.int32))
    stacks = scene.get_stacks(18)
    assert len(stacks) <= 18
    assert sum(count for _, count in stacks) == scene.n_open == 900


def test_bins_keep_their_gates():
    scene = Scene(build_task("Bounded10"), np.array([5, 2, 7, 3, 0]), None)
    scene.apply_actions(np.array([0, 0, 0], dtype=np.int32))
    assert scene.get_gate_contents() == [[5], [2], [7], []]
    scene.apply_actions(np.array([6], dtype=np.int32))  # the 4 covers the first bin
    assert scene.get_gate_contents() == [[], [2], [7], []]
    scene.apply_actions(np.array([0], dtype=np.int32))
    assert scene.get_gate_contents() == [[0], [2], [7], []]
