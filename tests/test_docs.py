"""The manual's examples run. A ```console block is too slow or needs a cluster, and does not."""

import contextlib
import doctest
import functools
import importlib
import io
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from helpers import ROOT

from gym_bincover import tradeoff

VALIDATED = functools.partial(tradeoff, suite="validation")
PAGES = [*sorted(ROOT.glob("[A-Z]*.md")), *sorted((ROOT / "docs").glob("*.md"))]


BLOCK = re.compile(
    r"^```(python|pycon|sh)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)


def run_block(language, code, scope, bincover):
    """Return what the block prints."""
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, "the manual", "exec"), scope)
        return printed.getvalue()
    if language == "pycon":
        session = doctest.DocTestParser().get_doctest(code, scope, "the manual", None, 0)
        assert doctest.DocTestRunner(verbose=False).run(session, clear_globs=False).failed == 0
        scope.update(session.globs)
        return ""
    lines = [line for line in code.replace("\\\n", "").splitlines() if line.startswith("bincover ")]
    assert lines, "a block of other commands is not run, so mark it as console"
    outputs = [bincover(*shlex.split(line, comments=True)[1:]) for line in lines]
    assert [entry.err for entry in outputs if entry.code] == []
    return "".join(entry.out for entry in outputs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_page_examples_run(page, bincover):
    shutil.copytree(ROOT / "examples", "examples")
    text, scope = page.read_text(), {"__name__": "__main__"}
    for name, code in re.findall(r'^```python title="(.*?)"\n(.*?)^```', text, re.M | re.DOTALL):
        Path(name).write_text(code)
    for block in BLOCK.finditer(text):
        printed = run_block(block[1], block[2], scope, bincover)
        assert block[3] in (None, printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_links_resolve(page):
    links = re.findall(r"\]\(([^)\s]+)\)", page.read_text())
    assert [link for link in links if is_broken(link, page)] == []


@pytest.mark.slow
def test_readme_matches_demo_output(bincover):
    (script,) = re.findall(r"^demo:.*\n\t@\S+/python (.*)", (ROOT / "Makefile").read_text(), re.M)
    printed = run_block(
        "python", (ROOT / script).read_text(), {"__file__": ROOT / script}, bincover
    )
    assert f"```text\n{printed}```" in (ROOT / "README.md").read_text()
    assert len(printed.splitlines()) <= 20
    assert max(map(len, printed.splitlines())) <= 100


MODULES = ("sources", "baselines", "agents")


def test_api_reference_has_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    for name in ("", ".sources", ".baselines", ".agents"):
        assert set(importlib.import_module(f"gym_bincover{name}").__all__) <= {*listed, *MODULES}


def is_broken(link, page):
    if link.startswith("https://"):
        return False
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    if not anchor or not target.exists():
        return not target.exists()
    prose = re.sub(r"^```.*?^```", "", target.read_text(), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose.lower(), re.MULTILINE)
    return anchor not in [re.sub(r"[^\w -]", "", entry).replace(" ", "-") for entry in headings]


def test_wrong_anchor_is_detected():
    links = ["README.md#limits", "README.md#limitz", "#limitz", "nowhere.md"]
    assert [is_broken(link, ROOT / "README.md") for link in links] == [False, True, True, True]


# Enough steps for each example to beat Dual Next Fit clearly.
STEPS = {
    "dqn": 20_000,
    "expert_shield": 2_000,
    "maskable_ppo": 12_000,
    "own_policy": 0,
    "ppo": 30_000,
    "rollouts": 0,
    "row_network": 20_000,
    "wrong_predictions": 30_000,
}
TESTED_ELSEWHERE = ("check_bounds", "demo", "learn_the_tradeoff", "plain_env", "prove_and_retrain")
TESTED_ELSEWHERE += ("paper_figures", "paper_workflow")
TESTED_ELSEWHERE += ("own_algorithm", "own_scenario", "own_variant")
SCRIPTS = [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem not in TESTED_ELSEWHERE]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example_beats_dual_next_fit(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), str(STEPS[script.stem]), "2"])  # and two runs
    runpy.run_path(str(script), run_name="__main__")
    rows = re.findall(r"^(\w+) +(\d\.\d{4}) ", capsys.readouterr().out, re.MULTILINE)
    own = [float(ratio) for label, ratio in rows if label in ("trained", "mine")]
    next_fit = [float(ratio) for label, ratio in rows if label == "dnf"]
    assert len(own) == len(next_fit) > 0
    assert sum(own) / len(own) > sum(next_fit) / len(own) + 0.03


@pytest.mark.slow
@pytest.mark.parametrize("label", ["ExactFit", "AdaptiveHybrid"])
def test_own_algorithm_example_beats_dual_next_fit(label, own_algorithm_ratios):
    assert own_algorithm_ratios[label] > own_algorithm_ratios["dnf"] + 0.03


@pytest.fixture(scope="module")
def own_algorithm_ratios():
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(ROOT / "examples" / "own_algorithm.py"), run_name="__main__")
    rows = re.findall(r"^(\w+) +(\d\.\d{4}) ", printed.getvalue(), re.MULTILINE)
    return {label: float(ratio) for label, ratio in rows}


@pytest.mark.slow
def test_own_variant_example_reverses_the_ranking():
    scope = runpy.run_path(str(ROOT / "examples" / "own_variant.py"), run_name="__main__")
    assert scope["report"].difference("gc", "dnf")[0] > 0
    assert scope["report"].difference("gc", "dnf", metric="return")[0] < 0


@pytest.mark.slow
def test_short_adversarial_training_improves_robustness(monkeypatch, capsys):
    """An untrained one has 0.2 of both. `make tasks` measures the full run."""
    monkeypatch.setattr(sys, "argv", ["", "2000000"])
    monkeypatch.setattr("gym_bincover.tradeoff", VALIDATED, raising=False)
    runpy.run_path(str(ROOT / "examples" / "learn_the_tradeoff.py"), run_name="__main__")
    printed = capsys.readouterr().out
    (scores,) = re.findall(r"^PPO\* +\S+ +(\S+) +(\S+)", printed, re.MULTILINE)
    assert min(map(float, scores)) > 0.3
    assert len(re.findall(r"^  0\.\d{3} on .*×", printed, re.MULTILINE)) == 3


@pytest.mark.slow
def test_retrained_model_keeps_its_proof_when_saved(bincover, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "2"])
    scope = runpy.run_path(str(ROOT / "examples" / "prove_and_retrain.py"))
    assert capsys.readouterr().out.count("proven ratio") == 2
    outputs = bincover(
        *("worst-case", "Uniform10", "--max-open-bins", 3),
        *("-p", "model:file=proven_model.zip", "--format", "json"),
    )
    assert (len(scope["worst_inputs"]), outputs.json["proven"]) == (2, str(scope["best"].proven))
