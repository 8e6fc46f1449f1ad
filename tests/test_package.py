"""The package as a whole: its docstrings, its imports and its wheel."""

import doctest
import importlib
import inspect
import json
import os
import pydoc
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT, SAMPLES, get_covered, get_results
from numba.extending import is_jitted

import gym_bincover.agents
from gym_bincover import BinCoverEnv, evaluate
from gym_bincover.scenarios import ENV_ARGUMENTS

FILES = [
    path
    for directory in ("gym_bincover", "baselines", "agents")
    for path in sorted((ROOT / directory).rglob("*.py"))
]
EXTRAS = {
    "torch",
    "stable_baselines3",
    "sb3_contrib",
    "tensorboard",
    "dask",
    "distributed",
    "scipy",
}


def import_source_file(path):
    parts = [
        part
        for part in path.relative_to(ROOT).with_suffix("").parts
        if part not in ("gym_bincover", "__init__")
    ]
    return importlib.import_module(".".join(["gym_bincover", *parts]))


def run_python(code, **options):
    process = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, **options
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


@pytest.mark.parametrize(
    "path",
    [path for path in FILES if re.search(r"^ *>>> ", path.read_text(), re.MULTILINE)],
    ids=lambda path: path.stem,
)
def test_docstring_examples(path, monkeypatch):
    monkeypatch.chdir(ROOT)
    module = import_source_file(path)
    # A public package also exports classes whose examples belong to the files that define them.
    finder = doctest.DocTestFinder(recurse=path.name != "__init__.py")
    runner = doctest.DocTestRunner()
    for test in finder.find(module):
        runner.run(test)
    assert runner.failures == 0
    assert runner.tries > 0


def test_each_function_is_compiled_in_its_own_module():
    """Or its cache's checksum depends on what was imported first, and the cache is never hit."""
    compiled = {
        value
        for path in FILES
        if path.name != "__main__.py"
        for value in vars(import_source_file(path)).values()
        if is_jitted(value)
    }
    assert len(compiled) > 100
    defined_in_module = {
        value
        for value in compiled
        if value in [*filter(is_jitted, value.py_func.__globals__.values())]
    }
    assert compiled - defined_in_module == set()


def iter_public_objects():
    for name in ("", ".sources", ".baselines", ".agents"):
        module = importlib.import_module(f"gym_bincover{name}")
        yield from (getattr(module, value) for value in module.__all__)


def test_every_public_docstring_explains_every_argument():
    # Users call these, and never build those.
    results = (gym_bincover.Instance, gym_bincover.Optimum, gym_bincover.Report)
    results += (gym_bincover.WorstCase, gym_bincover.CompetitiveBounds, gym_bincover.Frontier)
    results += (gym_bincover.Curriculum,)  # a protocol
    for value in iter_public_objects():
        if (
            inspect.ismodule(value)
            or value in results
            or (inspect.isclass(value) and issubclass(value, Exception))
        ):
            continue
        parameters = inspect.signature(value).parameters.values()
        names = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
        names += ENV_ARGUMENTS if value is BinCoverEnv else []
        assert [name for name in names if f" {name}: " not in value.__doc__] == [], value
        assert "Returns:" in value.__doc__ or inspect.isclass(value), value
        assert ">>>" in value.__doc__ or inspect.isabstract(value), value


def test_help_lists_agent_names():
    text = pydoc.render_doc(gym_bincover.agents, renderer=pydoc.plaintext)
    assert all(f"{name}(" in text for name in gym_bincover.agents.__all__)


def test_architecture_page_names_every_package():
    page = (ROOT / "docs" / "architecture.md").read_text()
    assert {path.parent.name for path in FILES if f"{path.parent.name}/" not in page} == set()


def test_every_public_name_is_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name in ("", ".sources", ".baselines", ".agents"):
        module = importlib.import_module(f"gym_bincover{name}")
        assert [
            value
            for value in module.__all__
            if not getattr(module, value).__doc__ or not re.search(rf"`(\w+\.)?{value}[`(]", manual)
        ] == []


@pytest.mark.slow
def test_heavy_libraries_load_only_when_needed():
    loaded = "; import sys; print(*{name.partition('.')[0] for name in sys.modules})"
    assert not {"numba", "matplotlib", "highspy", *EXTRAS} & set(
        run_python("import gym_bincover.cli" + loaded).split()
    )
    evaluating = "import gym_bincover as g; g.evaluate(['gc', 'agent'], episodes=1)" + loaded
    assert not {"matplotlib", "torch", "dask", "distributed"} & set(run_python(evaluating).split())


def test_first_step_loads_no_optional_module():
    step = "import gymnasium, gym_bincover, sys; env = gymnasium.make('gym_bincover/Uniform10-v0')"
    loaded = run_python(f"{step}; env.reset(seed=0); env.step(0); print(*sys.modules)").split()
    optional = ("io", "envs.rendering", "envs.reward_shaping", "envs.observations.moves_kernels")
    optional += ("solvers.offline.arcflow", "policies", "evaluation", "reporting", "packing")
    assert "gym_bincover.envs.dynamics" in loaded
    prefixes = tuple(f"gym_bincover.{name}" for name in optional)
    assert [name for name in loaded if name.startswith(prefixes)] == []


def install(source, target):
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", target, source], check=True, capture_output=True)


@pytest.mark.slow
def test_installed_from_a_wheel_and_from_git(tmp_path):
    clone = tmp_path / "clone"
    for name in ("gym_bincover", "baselines", "agents"):
        shutil.copytree(ROOT / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    pip_options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", *pip_options, "--wheel-dir", tmp_path, clone],
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    assert {name.split("/")[0] for name in sizes if "dist-info" not in name} == {"gym_bincover"}
    assert "gym_bincover/py.typed" in sizes
    assert 0 < sum(size for name, size in sizes.items() if "/pretrained/" in name) < 2 * 10**6
    install(wheel, tmp_path / "wheel")

    git = [
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    ]
    for step in (["init"], ["add", "."], ["commit", "-m", "Add the package"]):
        subprocess.run([*git, *step], cwd=clone, check=True, capture_output=True)
    install(f"git+{clone.as_uri()}", tmp_path / "git")

    def files(site):
        package = tmp_path / site / "gym_bincover"
        found = (path for path in package.rglob("*") if path.is_file() and path.suffix != ".pyc")
        return {path.relative_to(package): path.read_bytes() for path in found}

    assert files("git") == files("wheel")  # so running one tests both

    # The libraries without the extras, and without the link to this checkout.
    bare = tmp_path / "bare"
    bare.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if (
            entry.name not in EXTRAS
            and "bincover" not in entry.name
            and not entry.name.startswith("scipy")
        ):
            (bare / entry.name).symlink_to(entry)

    def run(site, libraries, *arguments, start=("-m", "gym_bincover"), **variables):
        path = os.pathsep.join([str(tmp_path / site), str(libraries)])
        environment = os.environ | variables | {"PYTHONPATH": path}
        command = [sys.executable, "-S", *start, *arguments]
        return subprocess.run(command, cwd=bare, env=environment, capture_output=True, text=True)

    arguments = ["evaluate", "Weibull", "--episodes", "3", "--format", "json"]
    # What a run compiles after two seconds of interpreting depends on the machine's speed.
    code = "from gym_bincover.utils.jit import interpreter; interpreter.disable()\n"
    without_interpreter = ("-c", code + "from gym_bincover.cli import main; main()")
    first = run("git", bare, *arguments, start=without_interpreter)
    assert "compiling" in first.stderr
    assert (
        json.loads(first.stdout)
        == evaluate(["dnf", "gc", "hybrid", "popc"], "Weibull", episodes=3).to_dict()
    )
    assert "compiling" not in run("git", bare, *arguments, start=without_interpreter).stderr
    for extra, arguments_text in [
        ("train", "train Narrow --out x"),
        ("cluster", "evaluate --workers 2"),
    ]:
        refused = run("git", bare, *arguments_text.split())
        assert (refused.returncode, f'pip install ".[{extra}]"' in refused.stderr) == (2, True), (
            refused.stderr
        )
    # Other tests compile the agents. This one asks whether they play without PyTorch.
    agents = ["agent", f"agent:path={SAMPLES / 'agent-1'}"]
    options = ["evaluate", "Narrow", "--n-items", "200", "--episodes", "1", "--format", "json"]
    shipped = run("git", bare, *options, "-p", agents[0], "-p", agents[1], NUMBA_DISABLE_JIT="1")
    found, expected = (
        json.loads(shipped.stdout),
        evaluate(agents, "Narrow", n_items=200, episodes=1),
    )
    assert list(map(get_covered, found["results"])) == list(
        map(get_covered, get_results(expected).values())
    )


def test_baselines_and_agents_are_package_attributes():
    names = "g.baselines.DualNextFit.__name__, g.agents.Agent.__name__, hasattr(g, 'tests')"
    assert run_python(f"import gym_bincover as g; print({names})") == "DualNextFit Agent False\n"
