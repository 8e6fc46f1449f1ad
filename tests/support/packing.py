"""Helpers for the tests of `Packer` and `bincover place`."""

import errno
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from gym_bincover import Packer

PAIR = [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0]


def serialize_state(packer):
    return json.loads(json.dumps(packer.state(), allow_nan=False))


def create_packer(policy, weights, **arguments):
    packer = Packer(policy, "Uniform10", **arguments)
    for weight in weights:
        packer.place(weight)
    return packer


def sample_weights(count, seed=0):
    return (np.random.default_rng(seed).integers(2, 22, count) / 2).tolist()


WEIGHTS = np.random.default_rng(0).normal(100, 15, 900).round(1).tolist()
UNBOUNDED = {"max_open_bins": None}


def start_packer(policy, n_items=150, **arguments):
    packer = Packer(policy, "Grader350", **arguments)
    for weight in WEIGHTS[:n_items]:
        packer.place(weight)
    return packer


LOG = "weight (g)\n90\n160\n120\n"
FLAGS = ["--threshold", "500", "-p", "dnf"]


class ScriptedInput(io.BytesIO):
    """Calls `on_end` where the input would end."""

    def __init__(self, text, on_end):
        super().__init__(text.encode())
        self.on_end = on_end

    def read1(self):
        return self.readline() or self.on_end() or b""


def unplug_scale():
    raise OSError(errno.EIO, "Input/output error")


@pytest.fixture(name="run_place")
def run_place_fixture(bincover, monkeypatch):
    Path("log.csv").write_text(LOG)

    def run(text, *flags, log="log.csv", on_end=bytes, defaults=FLAGS):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(ScriptedInput(text, on_end)))
        return bincover("place", log, *defaults, *flags)

    return run
