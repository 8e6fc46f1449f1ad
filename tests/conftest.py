import gc
import hashlib
import json
import os
import sys
from typing import NamedTuple
from unittest import mock

import pytest
from helpers import IS_THOROUGH, QUICK_DIVISOR
from hypothesis import HealthCheck, settings

from gym_bincover import read_instances
from gym_bincover.cli import main

os.environ["MPLBACKEND"] = "Agg"
os.environ["OMP_NUM_THREADS"] = "1"
# Each full collection walks all of PyTorch and Numba, and compiling sets off very many.
gc.set_threshold(100_000, 50, 100)
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=100 if IS_THOROUGH else 100 // QUICK_DIVISOR,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start with the manual's long examples, so that no worker is left alone with them."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture(autouse=True)
def isolate_state_directory(tmp_path_factory, monkeypatch, request):
    """Keep the default state of `bincover place` out of the user's home, separately per test."""
    name = hashlib.sha256(request.node.nodeid.encode()).hexdigest()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state" / name))


class CommandResult(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def bincover(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        arguments = [str(argument) for argument in arguments]
        monkeypatch.setattr(sys, "argv", ["bincover", *arguments])
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return CommandResult(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def small_suite(monkeypatch):
    """For tests of what `worst_case` proves or says, which do not rest on what the suite finds."""
    from gym_bincover.adversarial import suites

    build_suite = suites.build_suite
    spy = mock.Mock(side_effect=lambda *arguments: build_suite(*arguments)[::100])
    monkeypatch.setattr(suites, "build_suite", spy)
    yield
    assert spy.called, "the test does not need small_suite, or the patch no longer takes effect"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data"

    def reader(content, threshold=500, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_instances(path, threshold, **options)

    reader.path = path
    return reader
