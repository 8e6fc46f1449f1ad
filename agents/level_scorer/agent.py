"""`Agent`: a trained level scorer as a policy."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gym_bincover.envs.observations.fields import DEFAULT_REMAINING_NOTE, ESTIMATED_REMAINING_NOTE
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields, get_remaining_counts
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.observation_checks import build_missing_field_error
from gym_bincover.policies.serialization import encode_prediction
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import IndexArray, Observation
from gym_bincover.utils.introspection import set_module

from ..run_directory import AgentInputs
from . import storage
from .inference import BasicScorer, ExtendedScorer


@set_module("gym_bincover.agents")
class Agent(BuiltinPolicy):
    """A trained agent. It works on any sizes, and runs in compiled code without PyTorch.

    It has no guarantee. `Shield(Agent(), expert="hybrid")` adds the paper's.

    Args:
        path: The directory that `train` saved it in. By default it is the shipped agent.

    Raises:
        InputError: The directory is damaged or holds no agent.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(Agent(), episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        1.0
    """

    type_id = "Agent"
    # Its configuration is the weights, so that a pickle does not depend on the directory.
    config_fields = ("layers", "reads", "version")

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        directory = storage.PRETRAINED_DIRECTORY if path is None else Path(str(path))
        saved = storage.load_agent(directory)
        self.layers = saved.get_layers("best")
        self.reads = saved.reads
        self.version = saved.format  # determines the features that the weights were trained on

    def set_config(self, config: dict[str, Any]) -> None:
        self.layers = config["layers"]
        self.reads = AgentInputs(*config["reads"])
        self.version = config["version"]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"reads": tuple(self.reads)}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | self.get_config()

    def get_identity_arguments(self) -> object:
        """The number of inputs distinguishes formats 1 and 2, so their hashes omit the format."""
        return [self.layers, self.reads, *([self.version] if self.version > 2 else [])]

    def make_actor(self, context: EpisodeContext) -> Actor:
        self._check_prediction("prediction" in context.obs)
        return _AgentActor(context, self)

    def prepare_task(self, task: Task) -> None:
        self._check_prediction(task.predictor is not None)

    def _check_prediction(self, has_prediction: bool) -> None:
        if self.reads.prediction == "required" and not has_prediction:
            raise build_missing_field_error(
                "prediction", "an agent that was trained with predictions"
            )

    def get_report_notes(self, task: Task) -> list[str]:
        notes = []
        if self.reads.remaining and not task.horizon_known:
            notes.append(DEFAULT_REMAINING_NOTE if self.version == 1 else ESTIMATED_REMAINING_NOTE)
        if task.predictor is not None and self.reads.prediction == "unused":
            notes.append("The agent was trained without a prediction, and does not read this one.")
        if task.rules.lookahead:
            notes.append("The agent does not read the lookahead.")
        return notes


class _AgentActor(Actor):
    def __init__(self, context: EpisodeContext, agent: Agent) -> None:
        super().__init__(context)
        self._version = agent.version
        self.has_memory = agent.version > 1
        self._is_ignored = {
            "prediction": agent.reads.prediction == "unused",
            "remaining": not agent.reads.remaining,
        }
        self._scorer: BasicScorer | ExtendedScorer
        if agent.version == 1:
            self._scorer = BasicScorer(agent.layers, context.problem)
        else:
            obs = self._select_fields(context.obs)
            self._scorer = ExtendedScorer(agent.layers, context.problem, obs, agent.version)

    def _select_fields(self, obs: FutureFields) -> Observation:
        """Return `obs` without the fields that the agent was not trained to read."""
        return {key: value for key, value in obs.items() if not self._is_ignored.get(key)}

    def select_action(self, obs: Observation) -> int:
        return self._scorer.select_action(self._select_fields(obs))

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        if isinstance(self._scorer, BasicScorer):
            return super().place_chunk(items, future)
        remaining = get_remaining_counts(self._select_fields(future), len(items))
        return self._scorer.place_chunk(self.simulator.state, items, remaining)

    def get_state_config(self) -> list[Any]:
        prediction = encode_prediction(self._select_fields(self.context.obs))
        return [*super().get_state_config(), "agent", self._version, prediction]

    def get_state(self) -> dict[str, Any]:
        if isinstance(self._scorer, BasicScorer):
            return super().get_state()
        return super().get_state() | self._scorer.get_state()

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        if not isinstance(self._scorer, BasicScorer):
            self._scorer.set_state(state)
