"""Resolve the scenarios, files and predictions of a call into the tasks to run."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeGuard, get_args

from gym_bincover.errors import InputError, format_value, parse_choice
from gym_bincover.io.instance import (
    Instance,
    get_instance_data,
    instance_to_scenario,
    pool_instances,
    should_shuffle,
)
from gym_bincover.io.options import ReadOptions
from gym_bincover.io.reader import FilePrediction, read_instances, read_prediction_file
from gym_bincover.scenarios import (
    SCENARIO_DEFAULT,
    Scenario,
    get_scenario,
    presets,
    resolve_scenario,
)
from gym_bincover.scenarios.scenario import EntryPoint
from gym_bincover.scenarios.task import EVALUATION_SEEDS, Task
from gym_bincover.sources import Shuffled, Sorted
from gym_bincover.sources.predictions import (
    PredictionLike,
    format_prediction,
    is_named_prediction,
    is_no_prediction,
)
from gym_bincover.utils.parsing import ExactNumber, is_sequence, parse_integer, parse_rational

lazy from .identity import ITEMS_KEY, describe_task

type ScenarioOrFile = Scenario | Instance | str | os.PathLike[str]
type PredictionArgument = PredictionLike | os.PathLike[str] | SCENARIO_DEFAULT | None
type ItemOrder = Literal["given", "shuffled", "ascending", "descending"]
type _ScenarioOrInstance = Scenario | Instance | str

DEFAULT_EPISODES = 100
ORDERS = get_args(ItemOrder.__value__)
# Selects the prediction that the scenario or the file specifies, even if that is none.
_SCENARIO_PREDICTION = sentinel("_SCENARIO_PREDICTION")


class EvaluationCase(NamedTuple):
    """One scenario or instance, with a task for each prediction. The tasks share their items."""

    name: str
    tasks: list[Task]
    n_episodes: int
    notes: list[str]
    scenario: Scenario | None = None  # with the caller's overrides applied
    file_predictions: Sequence[FilePrediction] = ()

    @property
    def is_fixed(self) -> bool:
        """Whether every episode has the same items in the same order."""
        return self.tasks[0].sampler.is_fixed


class StoredCase(NamedTuple):
    """The arguments with which a sweep directory ran one scenario or instance."""

    name: str
    horizon_known: bool
    items_hash: str
    prediction_labels: tuple[str, ...]

    def find_order(self, task: Task) -> str | None:
        """Return the order in which the items of `task` are the stored ones, if there is one."""
        for order in ORDERS:
            if describe_task(apply_order(task, order))[ITEMS_KEY] == self.items_hash:
                return str(order)
        return None

    def restore_predictions(self, scenario_label: str) -> list[Any]:
        """Convert the stored labels to arguments. That of a function or a long vector is omitted.

        `scenario_label` is the label of the prediction that the scenario specifies.
        """
        predictions: list[Any] = []
        for label in self.prediction_labels:
            is_vector = re.fullmatch(r"[\d.e+-]+(,[\d.e+-]+)+", label) is not None
            if label == scenario_label:
                predictions.append(_SCENARIO_PREDICTION)
            elif label == "none" or is_named_prediction(label) or is_vector:
                predictions.append(label)
            elif os.path.isfile(label):
                predictions.append(Path(label))
        if not predictions:
            labels = ", ".join(map(repr, self.prediction_labels))
            raise InputError(
                f"the sweep directory has {self.name} with the prediction {labels}, which cannot "
                "be rebuilt from its label. Pass it again as prediction (--prediction)."
            )
        return predictions


class StoredDefaults(NamedTuple):
    """The values that a resumed sweep uses for omitted arguments. A new sweep has none."""

    seed: int | None = None
    cases: Mapping[str, StoredCase] = frozendict()

    def resolve_seed(self, seed: int | None) -> int:
        """Return `seed` unless it is None, or else the stored seed, or else the default."""
        if seed is not None:
            return parse_integer(seed, "seed", minimum=0)
        return EVALUATION_SEEDS.start if self.seed is None else self.seed


def build_cases(
    targets: ScenarioOrFile | Iterable[ScenarioOrFile],
    prediction: Any,
    overrides: Mapping[str, Any],
    *,
    n_episodes: int | None = None,
    order: str | None = "given",
    read_options: ReadOptions | None = None,
    stored_cases: Mapping[str, StoredCase] = frozendict(),
    caller: Callable[..., object] | None = None,
    entry_point: EntryPoint = "evaluate",
) -> list[EvaluationCase]:
    """Build a case for each scenario, and for each instance of each file.

    Args:
        targets: One or several scenarios, names, files or instances.
        prediction: One prediction or a list of them. `SCENARIO_DEFAULT` selects the stored ones,
            or else the default of `entry_point`.
        overrides: Arguments of the environment, which override the scenarios'.
        n_episodes: The number of episodes. None selects the default.
        order: The order of the items. None selects the stored order, or else the default.
        read_options: The options for reading a prediction from a file.
        stored_cases: The cases of the sweep that is being resumed, by name.
        caller: The public function whose parameters are suggested for a misspelled keyword.
        entry_point: The row of the table of default predictions.
    """
    if n_episodes is not None:
        n_episodes = parse_integer(n_episodes, "episodes")
    predictions = list(prediction) if _is_prediction_list(prediction) else [prediction]
    builder = _CaseBuilder(overrides, read_options or ReadOptions(), caller, entry_point)
    cases = [
        builder.build(target, predictions, n_episodes, order, stored_cases.get(_get_name(target)))
        for target in list(_load_targets(targets, overrides.get("threshold")))
    ]
    if not cases:
        raise InputError("scenario is empty: expected at least one scenario.")
    check_unique_labels("scenario", [case.name for case in cases])
    return cases


def build_single_case(
    target: ScenarioOrFile,
    prediction: Any,
    overrides: Mapping[str, Any],
    *,
    caller: Callable[..., object] | None = None,
    entry_point: EntryPoint = "evaluate",
) -> EvaluationCase:
    """Build the case of one problem under one prediction. A file's instances are pooled."""
    if is_file(target := presets.load_if_scenario_file(target)):
        target = pool_instances(read_instances(target, overrides.get("threshold")))
    if _is_prediction_list(prediction):
        raise InputError(
            f"prediction must be a single prediction, not the list {format_value(prediction)}."
        )
    builder = _CaseBuilder(overrides, ReadOptions(), caller, entry_point)
    return builder.build(target, [prediction])  # type: ignore[arg-type]


class _CaseBuilder(NamedTuple):
    """Holds the arguments of `build_cases` that apply to every scenario."""

    overrides: Mapping[str, Any]
    read_options: ReadOptions
    caller: Callable[..., object] | None
    entry_point: EntryPoint

    def build(
        self,
        target: _ScenarioOrInstance,
        predictions: Sequence[Any],
        n_episodes: int | None = None,
        order: str | None = "given",
        stored: StoredCase | None = None,
    ) -> EvaluationCase:
        name = _get_name(target)
        scenario, task, predictions = self._resolve(target, predictions, stored)
        if stored is not None and len(predictions) == 1 and predictions[0] is SCENARIO_DEFAULT:
            restored = stored.restore_predictions(task.prediction_label)
            scenario, task, predictions = self._resolve(target, restored, stored)

        notes = []
        if order is None:
            has_counts = isinstance(target, Instance) and target.kind == "counts"
            order = (stored and stored.find_order(task)) or ("shuffled" if has_counts else "given")
        task = apply_order(task, order)
        if order != "given":
            notes.append(f"The items arrive in {order} order.")
        elif isinstance(target, Instance) and should_shuffle(target):
            notes.append(
                "The items are sorted, so their order is probably not the arrival order. Use "
                "--order shuffled."
            )

        tasks = [self._apply_prediction(scenario, task, prediction) for prediction in predictions]
        check_unique_labels("prediction", [entry.prediction_label for entry in tasks])
        # The paper's prediction is a vector by size index, so other sizes change its meaning.
        if not isinstance(target, Instance) and task in tasks and task.prediction_label == "paper":
            vector, problem = task.fixed_prediction, task.problem
            if vector is not None and problem.sizes != get_scenario(target).problem.sizes:
                text = format_prediction(vector, problem)
                notes.append(f"With these sizes, the prediction of {name} is {text}.")

        n_episodes = n_episodes or (1 if task.sampler.is_fixed else DEFAULT_EPISODES)
        files = [prediction for prediction in predictions if isinstance(prediction, FilePrediction)]
        return EvaluationCase(name, tasks, n_episodes, notes, scenario, files)

    def _resolve(
        self, target: _ScenarioOrInstance, predictions: Sequence[Any], stored: StoredCase | None
    ) -> tuple[Scenario, Task, list[Any]]:
        """Return the scenario, its task with its specified prediction, and `predictions` parsed."""
        overrides = dict(self.overrides)
        if overrides.get("horizon_known") is None:
            if stored is not None:
                overrides["horizon_known"] = stored.horizon_known
            elif isinstance(target, Instance) and target.kind == "log":
                overrides["horizon_known"] = False

        def resolve(scenario: Scenario | str) -> Scenario:
            return resolve_scenario(
                scenario, overrides, caller=self.caller, entry_point=self.entry_point
            )

        def parse_predictions(threshold: ExactNumber, min_size: ExactNumber) -> list[Any]:
            return [
                parse_prediction_argument(prediction, threshold, self.read_options, min_size)
                for prediction in predictions
            ]

        if not isinstance(target, Instance):
            scenario = resolve(target)
            task = scenario.to_task()
            return (
                scenario,
                task,
                parse_predictions(task.problem.threshold, min(task.problem.sizes)),
            )

        # A predicted size that the instance lacks is added to its problem, so parse these first.
        parsed = parse_predictions(
            parse_rational(overrides.get("threshold") or target.threshold, "threshold"),
            parse_rational(get_instance_data(target).values[0], "size"),
        )
        files = [prediction for prediction in parsed if isinstance(prediction, FilePrediction)]
        predicted_sizes = [size for file in files for size in file.sizes]
        scenario = resolve(instance_to_scenario(target, predicted_sizes, overrides))
        task = scenario.to_task()
        if scenario.has_prediction:
            task = task.with_prediction(scenario.prediction, "the file's own")  # type: ignore[arg-type]
        return scenario, task, parsed

    def _apply_prediction(self, scenario: Scenario, task: Task, prediction: Any) -> Task:
        if prediction is SCENARIO_DEFAULT:
            # Only the label is used, since `task` may have reordered the scenario's items.
            label = scenario.to_task(self.entry_point).prediction_label
            is_specified = label == scenario.to_task().prediction_label
            return task if is_specified else task.with_prediction(label)
        if isinstance(prediction, FilePrediction):
            frequencies = prediction.compute_frequencies(task.problem)
            return task.with_prediction(frequencies, prediction.name)
        return task if prediction is _SCENARIO_PREDICTION else task.with_prediction(prediction)


def _load_targets(targets: Any, threshold: Any) -> Iterator[Any]:
    """Yield the scenarios in `targets`, with each group expanded and each file read."""
    is_collection = isinstance(targets, Iterable) and not isinstance(targets, str)
    for entry in targets if is_collection else [targets]:
        for target in presets.expand_scenario_group(presets.load_if_scenario_file(entry)):
            yield from read_instances(target, threshold) if is_file(target) else [target]


def _get_name(target: _ScenarioOrInstance) -> str:
    return (
        (presets.find_scenario_name(target) or target) if isinstance(target, str) else target.name
    )


def is_file(target: ScenarioOrFile) -> TypeGuard[str | os.PathLike[str]]:
    """Return whether `target` is the path of a file of items. Raise if it is of no valid kind."""
    if isinstance(target, Scenario | Instance) or presets.is_scenario_file(target):
        return False
    if not isinstance(target, str | os.PathLike):
        raise InputError(
            "scenario must be a name, a file, a Scenario or an Instance, "
            f"not {format_value(target)}."
        )
    if isinstance(target, str):
        if presets.find_scenario_name(target):
            return False
        if target != "-" and not _looks_like_path(target.removeprefix("gym_bincover/")):
            raise InputError(
                f"{presets.format_unknown_scenario(target)} No file exists at {target!r}."
            )
    return True


def _looks_like_path(text: str) -> bool:
    return os.path.exists(text) or os.sep in text or Path(text).suffix[1:2].isalpha()


def check_unique_labels(kind: str, labels: Sequence[str]) -> None:
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"the {kind} {label!r} is given twice; results need distinct labels.")


def apply_order(task: Task, order: str) -> Task:
    """Return `task` with each episode's items shuffled or sorted according to `order`."""
    if parse_choice("order", order, ORDERS) == "given":
        return task
    if order == "shuffled":
        return task.with_items(Shuffled(task.source))
    return task.with_items(Sorted(task.source, order == "descending"))


def _is_prediction_list(prediction: Any) -> bool:
    """Distinguish a list of predictions from one prediction, which may be a list of numbers."""

    def is_prediction(entry: Any) -> bool:
        if isinstance(entry, str):
            with contextlib.suppress(InputError):
                parse_rational(entry, "prediction")
                return False
            return True
        return entry is None or callable(entry) or isinstance(entry, Iterable | os.PathLike)

    is_list = is_sequence(prediction) and not isinstance(prediction, FilePrediction)
    return is_list and any(map(is_prediction, prediction))


def parse_prediction_argument(
    prediction: Any, threshold: Any, read_options: ReadOptions, min_size: ExactNumber
) -> Any:
    """Read a prediction that is a path, or parse one in command-line syntax."""
    if isinstance(prediction, str):
        if is_no_prediction(prediction):
            return None
        if is_named_prediction(prediction):
            return prediction
        if "," in prediction and not os.path.exists(prediction):
            return prediction.split(",")
        if not _looks_like_path(prediction):
            return prediction
    elif not isinstance(prediction, os.PathLike):
        return prediction
    return read_prediction_file(prediction, threshold, read_options, min_size)
