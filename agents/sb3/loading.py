"""Load a Stable-Baselines3 model from its file, whichever algorithm saved it."""

import base64
import json
import pickle
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3
from stable_baselines3.common.vec_env import VecNormalize

from gym_bincover.errors import InputError, format_exception
from gym_bincover.policies.user_code import GlobalRandomState

# The member of a model's zip in which `TradeoffCallback` stores the pickled `VecNormalize`.
EMBEDDED_NORMALIZER = "best_vec_normalize.pkl"
# A file does not name its algorithm. The first of these attributes that it has identifies it.
_ALGORITHMS_BY_ATTRIBUTE = frozendict(
    {
        "cg_max_steps": sb3_contrib.TRPO,
        "n_quantiles": sb3_contrib.QRDQN,
        "exploration_rate": stable_baselines3.DQN,
        "clip_range": stable_baselines3.PPO,
        "gae_lambda": stable_baselines3.A2C,
    }
)
# These have PPO's attributes, and are identified by the module of the policy or of the buffer.
_PPO_VARIANTS_BY_MODULE = frozendict(
    {
        "sb3_contrib.common.maskable": sb3_contrib.MaskablePPO,
        "sb3_contrib.common.recurrent": sb3_contrib.RecurrentPPO,
        "sb3_contrib.ppo_recurrent": sb3_contrib.RecurrentPPO,
    }
)
# The entries that loading or inference reads. Any other entry with bytecode, such as a schedule, is
# only for training.
_INFERENCE_ENTRY_PATTERN = re.compile(r"(policy|\w+_buffer)_(class|kwargs)|\w+_space")


def resolve_model_path(path: Path) -> Path:
    """Add the `.zip` that `model.save("name")` adds, unless `path` itself is a file."""
    zip_path = Path(f"{path}.zip")
    return zip_path if not path.is_file() and zip_path.is_file() else path


def load_model(path: Path) -> Any:
    """Load the model at `path`. This runs code from the file, since SB3 unpickles parts of it."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_model_archive(archive.namelist())
            data = json.loads(archive.read("data"))
            bytecode_entries = [name for name, entry in data.items() if _contains_bytecode(entry)]
            for name in filter(_INFERENCE_ENTRY_PATTERN.fullmatch, bytecode_entries):
                _check_same_python(archive, name)
        replacements = {
            name: _get_zero
            for name in bytecode_entries
            if not _INFERENCE_ENTRY_PATTERN.fullmatch(name)
        }
        # Building the network draws its initial weights. With a seed, SB3 would also call
        # `torch.manual_seed`, which reseeds CUDA even before it is initialized.
        with GlobalRandomState([0]):
            model = _infer_algorithm(data).load(
                path, device="cpu", custom_objects=replacements, seed=None
            )
        model.seed = data.get("seed")
        return model
    except Exception as error:  # a damaged pickle can raise anything
        cause = error if isinstance(error, InputError) else format_exception(error)
        raise InputError(f"cannot load {path} as a Stable-Baselines3 model: {cause}") from error


def _check_model_archive(names: list[str]) -> None:
    if "data" in names:
        return
    if any(name.endswith("/constants.pkl") for name in names):
        raise InputError("it is a TorchScript file. Load the network yourself, into a Batched.")
    if any(name.endswith("/data.pkl") for name in names):
        raise InputError(
            "torch.save or policy.save wrote it, and not model.save. Load a policy with the method "
            "load of its class, and give Model that policy."
        )
    raise InputError("it is a zip file that model.save did not write.")


def _contains_bytecode(entry: object) -> bool:
    """Return whether the pickle of `entry` has bytecode, which may crash another Python version."""
    pickled = entry.get(":serialized:", "") if isinstance(entry, dict) else ""
    return b"CodeType" in base64.b64decode(pickled)


def _check_same_python(archive: zipfile.ZipFile, name: str) -> None:
    has_system_info = "system_info.txt" in archive.namelist()
    system_info = archive.read("system_info.txt").decode() if has_system_info else ""
    saved_version, current_version = (
        re.search(r"Python: (\d+\.\d+)", system_info),
        "{}.{}".format(*sys.version_info),
    )
    if saved_version and saved_version[1] != current_version:
        raise InputError(
            f"its {name} holds code for Python {saved_version[1]}, which could crash Python "
            f"{current_version}. Use Python {saved_version[1]}, or save the model with its classes "
            "in an importable module."
        )


def _get_zero(progress_remaining: float) -> float:
    return 0.0


def _infer_algorithm(data: dict[str, Any]) -> Any:
    algorithm = next(
        (
            candidate
            for attribute, candidate in _ALGORITHMS_BY_ATTRIBUTE.items()
            if attribute in data
        ),
        None,
    )
    if algorithm is None:
        raise InputError("its algorithm is not known. Load it yourself, and give Model the model.")
    classes = json.dumps([data["policy_class"], data.get("rollout_buffer_class")])
    return next(
        (candidate for module, candidate in _PPO_VARIANTS_BY_MODULE.items() if module in classes),
        algorithm,
    )


def load_normalizer(model: Any, model_path: Path | None, path: Path | None) -> VecNormalize | None:
    """Load the statistics at `path`, or else any that are embedded in the zip at `model_path`.

    The embedded ones also replace the callback's separate copy, which a kill can leave stale.
    """
    if model_path and (path is None or path == model_path.with_name(EMBEDDED_NORMALIZER)):
        with zipfile.ZipFile(model_path) as archive:
            if (member := zipfile.Path(archive, EMBEDDED_NORMALIZER)).exists():
                return _read_normalizer(member, model)
    return None if path is None else _read_normalizer(path, model)


def _read_normalizer(path: Path | zipfile.Path, model: Any) -> VecNormalize:
    """Load the `VecNormalize` at `path`, and check that it matches `model`."""
    try:
        normalizer = pickle.loads(path.read_bytes())
    except Exception as error:  # a damaged pickle can raise anything
        raise InputError(
            f"cannot load {path} as a VecNormalize: {format_exception(error)}"
        ) from error
    if not isinstance(normalizer, VecNormalize):
        raise InputError(f"{path} holds a {type(normalizer).__name__}, and not a VecNormalize.")
    if normalizer.observation_space != model.observation_space:
        raise InputError(f"the statistics in {path} are of other observations than the model's.")
    has_trained = getattr(model, "_last_obs", None) is not None
    if has_trained and getattr(model, "_last_original_obs", None) is None:
        raise InputError(f"the model was not trained under VecNormalize, so omit {path}.")
    return normalizer
