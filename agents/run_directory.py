"""The directory of a training run: `agent.json`, the safetensors file that it names, and a lock.

Loading runs no code. The weights' file name contains their hash, and the JSON is replaced last, so
the directory is consistent at every moment of a save.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
lazy import filelock
lazy from safetensors import SafetensorError
lazy from safetensors.numpy import load as deserialize
lazy from safetensors.numpy import save as serialize

from gym_bincover.errors import InputError, format_value
from gym_bincover.utils import atomic
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.version import __version__

MANIFEST_FILE = "agent.json"
LOG_DIRECTORY = "tensorboard"
_LOCK_FILE = ".lock"
# The policy that loads each kind of network, and the objective that trains it.
_NETWORKS = frozendict(
    {"level-scorer": ("agent", "mean"), "robust": ("robust-agent", "worst-case")}
)


class AgentInputs(NamedTuple):
    """The optional observation fields that an agent was trained to read. Others are ignored."""

    prediction: str  # "unused", "optional" or "required"
    remaining: bool


class AgentFiles(NamedTuple):
    """The content of an agent's directory. `run` describes how the agent was trained."""

    tensors: dict[str, Array]
    reads: AgentInputs
    run: dict[str, Any]
    format: int


def write_agent_files(directory: Path, network: str, files: AgentFiles) -> None:
    content = serialize(
        {name: np.array(tensor, order="C") for name, tensor in files.tensors.items()}
    )
    digest = hashlib.sha256(content).hexdigest()
    manifest = {
        "format": files.format,
        "network": network,
        "version": __version__,
        "sha256": digest,
        "weights": _get_weights_name(digest),
        "reads": files.reads._asdict(),
        **files.run,
    }
    # Each write syncs the directory, so after a crash the JSON still names an existing file.
    atomic.write_file(directory / _get_weights_name(digest), content)
    atomic.write_file(directory / MANIFEST_FILE, json.dumps(manifest, indent=1) + "\n")
    for path in directory.glob(_get_weights_name("*")):
        if path.name != _get_weights_name(digest):
            path.unlink()


def build_load_error(directory: Path, cause: str) -> InputError:
    return InputError(f"cannot load the agent in {directory}: {cause}.")


def read_agent_files(directory: Path, network: str, max_format: int) -> AgentFiles:
    """Read and verify the files of a `network`, in a format from 1 to `max_format`."""

    def build_error(cause: str) -> InputError:
        return build_load_error(directory, cause)

    try:
        run = json.loads((directory / MANIFEST_FILE).read_bytes())
        if not isinstance(run, dict):
            raise build_error(f"{MANIFEST_FILE} is damaged: it does not hold an object")
        version = run.pop("format")
        stored_network = run.pop("network")
        if stored_network != network and stored_network in list(_NETWORKS):
            policy, objective = _NETWORKS[stored_network]
            raise build_error(
                f"it was trained with the objective {objective!r}. Load it as {policy}:path=DIR, "
                f"or resume it with --objective {objective}"
            )
        if type(version) is not int or not 1 <= version <= max_format or stored_network != network:
            raise build_error(
                f"it is a {format_value(stored_network)} in format {format_value(version)}, and "
                f"this release reads a {network!r} in formats up to {max_format}. If it is newer, "
                "upgrade gym-bincover"
            )
        digest = run.pop("sha256")
        name = run.pop("weights")
        if name != Path(name).name:
            raise build_error(f"{MANIFEST_FILE} names weights outside the directory")
        content = (directory / name).read_bytes()
        if hashlib.sha256(content).hexdigest() != digest:
            raise build_error(f"{name} is damaged or from another run: its checksum does not match")
        run.pop("version")
        reads = AgentInputs(**run.pop("reads"))
        if reads.prediction not in ("unused", "optional", "required"):
            raise build_error(
                f"{MANIFEST_FILE} is damaged: reads.prediction must be 'unused', 'optional' or "
                f"'required', not {format_value(reads.prediction)}"
            )
        if not isinstance(reads.remaining, bool):
            raise build_error(
                f"{MANIFEST_FILE} is damaged: reads.remaining must be true or false, not "
                f"{format_value(reads.remaining)}"
            )
        return AgentFiles(deserialize(content), reads, run, version)
    except InputError:
        raise
    except OSError as error:
        raise build_error(
            f"{Path(error.filename or MANIFEST_FILE).name}: {error.strerror}"
        ) from None
    except KeyError as error:
        raise build_error(f"{MANIFEST_FILE} is damaged: it lacks {error}") from None
    except SafetensorError as error:
        raise build_error(f"the weights are damaged: {error}") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise build_error(f"{MANIFEST_FILE} is damaged: {error}") from None


def _get_weights_name(digest: str) -> str:
    return f"weights-{digest[:12]}.safetensors"


def has_checkpoint(directory: Path) -> bool:
    return (directory / MANIFEST_FILE).exists()


@contextlib.contextmanager
def lock_run_directory(directory: Path, resume: bool) -> Iterator[bool]:
    """Create `directory`, lock it against other runs, and yield whether to resume a checkpoint."""
    # Validate first, so that a rejected directory gets no lock file.
    if resume and not (has_checkpoint(directory) or _is_unused(directory)):
        raise InputError(f"cannot resume {directory}: it has no {MANIFEST_FILE}.")
    if not (resume and has_checkpoint(directory)):
        _check_unused(directory)
    atomic.make_directory(directory)
    try:
        lock = filelock.FileLock(directory / _LOCK_FILE).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is training in {directory}.") from None
    with lock:
        is_resumed = resume and has_checkpoint(directory)
        if not is_resumed:
            _check_unused(directory)
        yield is_resumed


def _is_unused(directory: Path) -> bool:
    """Return whether `directory` has only files that precede a run's first checkpoint."""
    if not directory.is_dir():
        return False
    patterns = [_LOCK_FILE, LOG_DIRECTORY, f"*{atomic.PARTIAL_SUFFIX}"]
    if (directory / _LOCK_FILE).exists():  # a kill may come between the weights and their JSON
        patterns.append(_get_weights_name("*"))
    return all(any(map(entry.match, patterns)) for entry in directory.iterdir())


def _check_unused(directory: Path) -> None:
    if directory.exists() and not _is_unused(directory):
        raise InputError(
            f"{directory} already exists, and is never overwritten. Name a new directory, "
            "or continue its run with --resume."
        )


@contextlib.contextmanager
def report_damaged_manifest(directory: Path) -> Iterator[None]:
    """Convert an error in reading the settings of a run to `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"cannot resume {directory}: {MANIFEST_FILE} is damaged: {error!r}."
        ) from None


def check_same_settings(
    directory: Path, scenario: str, stored: Mapping[str, Any], current: Mapping[str, Any]
) -> None:
    """Raise unless every `current` setting, apart from "steps", equals the `stored` one."""
    differences = [
        f"{name} was {stored.get(name)}, not {value}"
        for name, value in current.items()
        if name != "steps" and stored.get(name) != value
    ]
    if differences:
        raise InputError(f"cannot resume {directory} on {scenario}: {'; '.join(differences)}.")
