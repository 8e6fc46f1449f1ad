"""Save and load a level scorer."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gym_bincover.utils.arrays import Array

from ..run_directory import (
    AgentFiles,
    AgentInputs,
    build_load_error,
    read_agent_files,
    write_agent_files,
)
from .features import basic, extended

FORMAT = 3
# The format also versions the agent's behavior. 2 has more features than 1, and 3 changes the test
# of when to follow a plan.
_N_INPUTS_BY_FORMAT = {
    1: basic.N_ACTION_FEATURES,
    2: extended.N_ACTION_FEATURES,
    3: extended.N_ACTION_FEATURES,
}
PRETRAINED_DIRECTORY = Path(__file__).parents[1] / "pretrained" / "level_scorer"
_NETWORK = "level-scorer"


@dataclass
class SavedAgent:
    """The content of an agent's directory. `run` describes how the agent was trained.

    The `tensors` named "best/..." are the weights with the best validation ratio. A resumable run
    also has "last/..." and "optimizer/...".
    """

    tensors: dict[str, Array]
    reads: AgentInputs
    run: dict[str, Any]
    format: int = FORMAT

    def get_layers(self, group: str) -> tuple[Array, ...]:
        return get_scorer_layers(self.get_tensors(group), self.format)

    def get_tensors(self, group: str) -> dict[str, Array]:
        prefix = f"{group}/"
        return {
            name.removeprefix(prefix): tensor
            for name, tensor in self.tensors.items()
            if name.startswith(prefix)
        }


def get_scorer_layers(weights: Mapping[str, Array], format: int = FORMAT) -> tuple[Array, ...]:
    """Return each layer as a matrix of inputs × outputs, with the biases as a last row."""
    layers = []
    width = _N_INPUTS_BY_FORMAT[format]
    for index in itertools.count(0, 2):
        weight, bias = (weights.get(f"scorer.{index}.{kind}") for kind in ("weight", "bias"))
        if weight is None or bias is None:
            break
        if weight.shape[1:] != (width,) or bias.shape != weight.shape[:1]:
            raise ValueError(f"layer {index // 2} has shape {weight.shape} after {width} inputs")
        layers.append(np.ascontiguousarray(np.vstack([weight.T, bias]), dtype=np.float32))
        width = len(bias)
    if width != 1 or len(layers) < min(format, 2):  # later formats have a hidden layer
        raise ValueError("the scorer's last layer is missing")
    if not all(np.isfinite(layer).all() for layer in layers):
        raise ValueError("some weights are not finite")
    return tuple(layers)


def save_agent(directory: Path, saved: SavedAgent) -> None:
    files = AgentFiles(saved.tensors, saved.reads, saved.run, saved.format)
    write_agent_files(directory, _NETWORK, files)


def load_agent(directory: Path) -> SavedAgent:
    saved = SavedAgent(*read_agent_files(directory, _NETWORK, FORMAT))
    try:
        saved.get_layers("best")
    except ValueError as error:
        raise build_load_error(directory, f"the weights do not fit the network: {error}") from None
    return saved
