"""Online bin covering as a Gymnasium environment.

Items arrive one at a time, each goes into a bin for good, and the aim is to fill as many bins as
possible to a threshold. Importing the package registers the environment ids:

>>> import gymnasium
>>> env = gymnasium.make("gym_bincover/Uniform10-v0")

`help(env.unwrapped)` describes the environment, and `evaluate` compares policies on it. The
policies are in `gym_bincover.baselines` and `gym_bincover.agents`.
"""

from .migrations import import_hook
from .scenarios import Scenario, get_scenario, presets, register_scenario
from .utils.version import __version__ as __version__
lazy from . import agents, baselines, sources  # type: ignore[attr-defined, unused-ignore]
lazy from .adversarial.adversary import Adversary
lazy from .adversarial.bounds import CompetitiveBounds, competitive_bounds
lazy from .adversarial.frontier import Frontier
lazy from .adversarial.tradeoff import tradeoff
lazy from .adversarial.worst_case import WorstCase, worst_case
lazy from .core import Problem
lazy from .core.formulas import pac_sample_size, splitting
lazy from .envs.entry_points import make_env, make_mixture_env, make_vector_env
lazy from .envs.env import BinCoverEnv
lazy from .envs.mixture_env import MixtureEnv, MixtureVectorEnv
lazy from .envs.vector_env import BinCoverVectorEnv
lazy from .errors import BinCoverError, InputError, LimitError
lazy from .evaluation.evaluate import evaluate
lazy from .evaluation.scorecard import scorecard
lazy from .evaluation.sweep import PolicyError
lazy from .io.instance import Instance
lazy from .io.reader import read_instances
lazy from .packing.packer import Packer
lazy from .policies.base import Policy
lazy from .policies.batched import Batched
lazy from .policies.compiled import CompiledPolicy
lazy from .policies.model import Model
lazy from .policies.router import Router
lazy from .reporting.report import Report
lazy from .solvers.offline.solver import Optimum, optimum
lazy from .solvers.online.dynamic_program import online_ceiling
lazy from .sources.curriculum import Curriculum
lazy from .wrappers.expert_shield import ExpertShield

__all__ = [
    "Adversary",
    "Batched",
    "BinCoverEnv",
    "BinCoverError",
    "BinCoverVectorEnv",
    "CompetitiveBounds",
    "CompiledPolicy",
    "Curriculum",
    "ExpertShield",
    "Frontier",
    "InputError",
    "Instance",
    "LimitError",
    "MixtureEnv",
    "MixtureVectorEnv",
    "Model",
    "Optimum",
    "Packer",
    "Policy",
    "PolicyError",
    "Problem",
    "Report",
    "Router",
    "Scenario",
    "WorstCase",
    "agents",
    "baselines",
    "competitive_bounds",
    "evaluate",
    "get_scenario",
    "make_env",
    "make_mixture_env",
    "make_vector_env",
    "online_ceiling",
    "optimum",
    "pac_sample_size",
    "read_instances",
    "register_scenario",
    "scorecard",
    "sources",
    "splitting",
    "tradeoff",
    "worst_case",
]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


import_hook.install()
presets.register_builtin_envs()
