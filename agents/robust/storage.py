"""Save and load a robust agent. Its tensors are "best" and, in a resumable run, "last"."""

from pathlib import Path

import numpy as np

from ..run_directory import AgentFiles, build_load_error, read_agent_files, write_agent_files
from .network import WEIGHTS_SHAPE

FORMAT = 1  # it also versions the features
_NETWORK = "robust"
_MAX_WEIGHT = 1e6  # so that no activation overflows


def save_robust_agent(directory: Path, files: AgentFiles) -> None:
    write_agent_files(directory, _NETWORK, files)


def load_robust_agent(directory: Path) -> AgentFiles:
    files = read_agent_files(directory, _NETWORK, FORMAT)
    if "best" not in files.tensors:
        raise build_load_error(directory, "its weights lack the tensor 'best'")
    for name, tensor in files.tensors.items():
        if tensor.shape != WEIGHTS_SHAPE or not (np.abs(tensor) < _MAX_WEIGHT).all():
            raise build_load_error(
                directory,
                f"the tensor {name!r} must have the shape {WEIGHTS_SHAPE} and values below "
                f"{_MAX_WEIGHT:g}, not {tensor.shape} and {np.abs(tensor).max(initial=0):g}",
            )
    return files
