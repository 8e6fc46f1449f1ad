"""Run episodes in order to export each item's placement: as CSV, or as an animation."""

import codecs
import csv
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
lazy from PIL import Image, ImageDraw

from gym_bincover.envs.stream_simulator import BinTracker
from gym_bincover.errors import InputError
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.reporting.policy_result import get_scored_results
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.sources.base import ItemStream
from gym_bincover.utils import atomic, limits
from gym_bincover.utils.arrays import IndexArray
from gym_bincover.utils.formatting import escape_spreadsheet_formula
from gym_bincover.utils.parsing import format_rational, parse_rational
from gym_bincover.utils.progress import ProgressBar
lazy from gym_bincover.envs.rendering.image import HEIGHT, WIDTH, draw_image
lazy from gym_bincover.envs.rendering.scene import Scene

from .runner import PolicyRunner
from .sweep import Sweep, format_policy_error

_COLUMNS = ("scenario", "policy", "prediction", "seed", "item", "size", "bin", "covers", "weight")
_MAX_FRAMES = 150
_FRAME_MS, _LAST_FRAME_MS = 200, 3000


def write_assignments(file: BinaryIO, sweep: Sweep) -> None:
    """Rerun a finished sweep, and write each item's bin as CSV, so that anyone can recount it."""
    jobs = {job.case.name: job for job in sweep.jobs}
    results = get_scored_results(sweep.results.values())
    with ProgressBar("writing assignments", sum(len(r.episodes) for r in results)) as bar:
        writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
        writer.writerow(_COLUMNS)
        for result in results:
            key, job = result.key, jobs[result.key.scenario]
            task = next(task for task in job.case.tasks if task.prediction_label == key.prediction)
            runner = PolicyRunner(job.policies[key.policy], task, key.policy)
            labels = list(map(escape_spreadsheet_formula, result.labels.values()))
            for episode in result.episodes:
                if _write_episode(writer, labels, runner, episode.seed) != episode.covered:
                    raise InputError(
                        f"policy {key.policy!r} ran seed {episode.seed} differently the second "
                        "time, so its assignments would not match the report. Draw any randomness "
                        "from the rng that reset() receives."
                    )
                bar.advance(1)


def _write_episode(writer: Any, labels: list[Any], runner: PolicyRunner, seed: int) -> int:
    """Write a row for each item of one episode, and return the number of covered bins."""
    task = runner.task
    episode = task.sample_episode(seed)
    sizes = list(map(format_rational, task.problem.sizes))
    weights = enumerate(_iter_unrounded_weights(episode.items, sizes))
    bins = BinTracker(task.table, task.rules)

    def write_chunk(items: IndexArray, actions: IndexArray) -> None:
        placements = zip(items.tolist(), *bins.place_chunk(items, actions), weights, strict=False)
        writer.writerows(
            (*labels, seed, index, sizes[item], bin_id, int(is_covered), weight)
            for item, bin_id, is_covered, (index, weight) in placements
        )

    return runner.run_seeded_episode(episode, seed, write_chunk).covered


def _iter_unrounded_weights(items: ItemStream, sizes: list[str]) -> Iterator[str]:
    if items.unrounded_items is None:
        return (sizes[item] for chunk in items.iter_chunks() for item in chunk.tolist())
    values, indices = items.unrounded_items
    weights = [format_rational(parse_rational(value, "weight")) for value in values]
    return map(weights.__getitem__, indices.tolist())


def write_animation(
    policies: Mapping[str, BuiltinPolicy], task: Task, seed: int, path: Path
) -> tuple[dict[str, int], list[str]]:
    """Run `policies` side by side on one episode, and write a GIF, or its last frame as a PNG.

    Returns:
        Each policy's number of covered bins, and a message for each policy that raised. Those are
        omitted from the image, and nothing is written if all of them raised.
    """
    if path.suffix.lower() not in (".gif", ".png"):
        raise InputError(f"cannot draw {path}: the suffix must be .gif or .png.")
    atomic.check_destination(path)
    limits.check_episode_length(task.sampler.max_length)
    episode = task.sample_episode(seed)
    items = episode.items.to_array()
    runners = {label: PolicyRunner(policy, task, label) for label, policy in policies.items()}
    actions, failures = {}, []
    for label, runner in runners.items():
        try:
            actions[label] = _collect_actions(runner, episode, seed)
        except Exception as error:  # a user's policy can raise anything
            failures.append(f"policy {label!r} failed: {format_policy_error(error, task)}")
    if not actions:
        return {}, failures

    scenes = {label: Scene(task, items, episode.prediction) for label in actions}
    is_gif = path.suffix.lower() == ".gif"
    items_per_frame = math.ceil(len(items) / _MAX_FRAMES)
    steps = [*range(0, len(items) if is_gif else 0, items_per_frame), len(items)]
    frames = []
    with ProgressBar("drawing", len(steps)) as bar:
        for step in steps:
            for label, scene in scenes.items():
                scene.apply_actions(actions[label][scene.placed : step])
            frame = _draw_frame(scenes)
            frames.append(frame.quantize(128, dither=Image.Dither.NONE) if is_gif else frame)
            bar.advance(1)
    with atomic.open_for_writing(path) as file:
        first, *others = frames
        if is_gif:
            durations = [_FRAME_MS] * len(others) + [_LAST_FRAME_MS]
            first.save(file, "GIF", save_all=True, append_images=others, duration=durations, loop=0)
        else:
            first.save(file, "PNG")
    return {label: scene.covered for label, scene in scenes.items()}, failures


def _collect_actions(runner: PolicyRunner, episode: Episode, seed: int) -> IndexArray:
    chunks: list[IndexArray] = []
    runner.run_seeded_episode(episode, seed, lambda _, actions: chunks.append(actions))
    return np.concatenate(chunks)


def _draw_frame(scenes: Mapping[str, Scene]) -> Image.Image:
    n_columns = 2 if len(scenes) == 4 else min(len(scenes), 3)
    n_rows = math.ceil(len(scenes) / n_columns)
    frame = Image.new("RGB", (n_columns * WIDTH, n_rows * HEIGHT), "white")
    for index, (label, scene) in enumerate(scenes.items()):
        left, top = index % n_columns * WIDTH, index // n_columns * HEIGHT
        frame.paste(draw_image(scene, label), (left, top))
        border = (left, top, left + WIDTH - 1, top + HEIGHT - 1)
        ImageDraw.Draw(frame).rectangle(border, outline="#cccccc")
    return frame
