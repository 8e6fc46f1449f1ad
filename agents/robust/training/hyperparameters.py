"""The hyperparameters of worst-case training."""

import dataclasses

from gym_bincover.errors import InputError
from gym_bincover.utils.parsing import (
    parse_integer,
    parse_positive,
    parse_proportion,
    parse_rational,
)


@dataclasses.dataclass(frozen=True)
class WorstCaseHyperparameters:
    """`train` documents the fields. The defaults suit a single problem."""

    steps: int = 80_000_000
    n_inputs: int = 16
    learning_rate: float = 0.005
    ent_coef: float = 0.003
    iid_weight: float = 0.5
    checkpoint_every: int = 16_000_000
    threads: int = 0

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if name == "learning_rate":
                value = float(parse_positive(value, name))
            elif name == "iid_weight":
                if (value := float(parse_rational(value, name))) < 0:
                    raise InputError(f"iid_weight must be at least 0, not {value:g}.")
            elif name == "ent_coef":
                value = float(parse_proportion(value, name, inclusive=True))
            else:
                value = parse_integer(value, name, minimum=0 if name == "threads" else 1)
            object.__setattr__(self, name, value)


MIXTURE_HYPERPARAMETERS = WorstCaseHyperparameters(
    steps=250_000_000, n_inputs=24, checkpoint_every=50_000_000
)
