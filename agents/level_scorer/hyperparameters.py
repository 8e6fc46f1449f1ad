"""The hyperparameters of `train`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from gym_bincover.errors import InputError, parse_choice
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import is_sequence, parse_integer, parse_positive, parse_proportion

# The scenario name with which `train` runs on many problems at once.
MIXTURE = "mixture"


@set_module("gym_bincover.agents")
@dataclasses.dataclass(frozen=True)
class Hyperparameters:
    """The hyperparameters of a training run. The defaults suit a single scenario.

    Attributes:
        steps: The total number of steps, rounded up to whole rollouts.
        n_envs: The number of parallel environments.
        n_steps: The number of steps per environment in a rollout.
        batch_size: The minibatch size.
        n_epochs: The number of passes over each rollout.
        learning_rate: The initial learning rate, which decays linearly over the run.
        gamma: The discount. It is squared with `max_open_bins`, where actions have short effects.
        gae_lambda: The λ of generalized advantage estimation.
        ent_coef: The coefficient of the entropy bonus.
        hidden: The widths of the scorer's hidden layers.
        credit: The fraction of its value that an open bin earns in the shaped reward.
        checkpoint_every: The number of steps between checkpoints.
        validation_episodes: The number of episodes that score each checkpoint.
        threads: The number of PyTorch threads. A seed reproduces a run only with the same number.

    Raises:
        InputError: A value is out of range.

    Examples:
        >>> Hyperparameters(hidden="32,32").hidden
        (32, 32)
    """

    steps: int = 1_000_000
    n_envs: int = 128
    n_steps: int = 64
    batch_size: int = 1024
    n_epochs: int = 2
    learning_rate: float = 0.004
    gamma: float = 0.99
    gae_lambda: float = 0.92
    ent_coef: float = 0.005
    hidden: tuple[int, ...] = (64, 32)
    credit: float = 0.999
    checkpoint_every: int = 100_000
    validation_episodes: int = 20
    threads: int = 1

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _parse_field(field, getattr(self, field.name)))
        if min(self.batch_size, self.n_envs * self.n_steps) < 2:
            raise InputError(
                f"batch_size, and n_envs × n_steps, must be at least 2, not {self.batch_size} and "
                f"{self.n_envs * self.n_steps}."
            )


def override_hyperparameters(
    hyperparameters: Hyperparameters, changes: Mapping[str, Any]
) -> Hyperparameters:
    for name in changes:
        parse_choice("hyperparameter", name, dataclasses.asdict(hyperparameters))
    return dataclasses.replace(hyperparameters, **changes)


def _parse_field(field: dataclasses.Field[Any], value: Any) -> Any:
    if field.name == "hidden":
        widths = value if is_sequence(value) else str(value).split(",")
        return tuple(parse_integer(width, "each of hidden") for width in widths)
    if field.type is int:
        return parse_integer(value, field.name)
    if field.name == "learning_rate":
        return float(parse_positive(value, field.name))
    return float(parse_proportion(value, field.name, inclusive=True))


def get_default_hyperparameters(scenario: object) -> Hyperparameters:
    if scenario != MIXTURE:
        return Hyperparameters()
    return Hyperparameters(
        steps=40_000_000,
        validation_episodes=30,
        n_envs=256,
        batch_size=2048,
        learning_rate=0.002,
        hidden=(96, 32),
        checkpoint_every=4_000_000,
    )
