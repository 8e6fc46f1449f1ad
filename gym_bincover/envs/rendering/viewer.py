"""Render one environment. Until a frame is requested, a viewer only records the actions."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array, FloatArray

from ..episode_loader import StartState
from .scene import Scene, render_text
lazy from .image import RenderWindow, render_rgb_array


class Viewer:
    def __init__(self, render_mode: str) -> None:
        self._render_mode = render_mode
        self._scene: Scene | None = None
        self._pending_actions: list[int] = []
        self._window: RenderWindow | None = None

    def reset(
        self, task: Task, items: Array, prediction: FloatArray | None, start: StartState | None
    ) -> None:
        self._scene = Scene(task, items, prediction)
        if start is not None:
            self._scene.resume(start)
        self._pending_actions = []

    def record_action(self, action: int) -> None:
        self._pending_actions.append(action)

    def render(self, fps: int) -> Any:
        if self._scene is None:
            raise ResetNeeded("render() was called before reset().")
        self._scene.apply_actions(np.array(self._pending_actions, dtype=np.int32))
        self._pending_actions = []
        if self._render_mode == "ansi":
            return render_text(self._scene)
        if self._render_mode == "rgb_array":
            return render_rgb_array(self._scene)
        self._window = self._window or RenderWindow()
        if self._window.is_interactive:
            self._window.show(self._scene, 1 / fps)
        else:
            print(render_text(self._scene))
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None}  # a copy opens its own window
