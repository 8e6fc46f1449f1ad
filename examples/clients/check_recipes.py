"""`make test-clients`: each recipe runs, and what it trains or finds beats Dual Next Fit."""

import importlib.util
import itertools
import json
import os
import re
import runpy
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

# Clients that cannot be installed. Each recipe runs again as soon as its module is present.
SKIP_REASONS = frozendict(tianshou="Tianshou needs h5py, which has no build for Python 3.15")


@pytest.mark.parametrize(
    "recipe", sorted(Path(__file__).parent.glob("with_*.py")), ids=lambda path: path.stem
)
def test_a_recipe_learns(recipe, tmp_path):
    client = recipe.stem.removeprefix("with_")
    if client in SKIP_REASONS and importlib.util.find_spec(client) is None:
        pytest.skip(f"{recipe.name}: {SKIP_REASONS[client]}")
    ran = subprocess.run([sys.executable, recipe], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    ratios = dict(re.findall(r"^(dnf|trained) +(\d\.\d{4}) ", ran.stdout, re.MULTILINE))
    assert float(ratios["trained"]) > float(ratios["dnf"]) + 0.03


SEARCH = Path(__file__).parent.parent / "program_search"
BETTER = "return 100 * (gaps == item) - 50 * (gaps < item) - abs(gaps - item)"
BROKEN = ["return gaps * float('nan')", "return 1 / 0", "__import__('os')._exit(0)", "return ("]


def program(body):
    return f"def priority(item, gaps):\n    {body}\n"


class StandInModel(BaseHTTPRequestHandler):
    """Answers each request for a chat completion with the next of some fixed programs."""

    bodies = itertools.cycle([*BROKEN, BETTER])

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        message = {"role": "assistant", "content": f"```python\n{program(next(self.bodies))}```"}
        choice = {"index": 0, "finish_reason": "stop", "message": message}
        content = json.dumps({"object": "chat.completion", "choices": [choice]}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


@pytest.mark.parametrize("body", BROKEN)
def test_a_failing_program_gets_the_lowest_score(body, tmp_path):
    (tmp_path / "program.py").write_text(program(body))
    evaluate = runpy.run_path(str(SEARCH / "evaluator.py"))["evaluate"]
    assert evaluate(str(tmp_path / "program.py")) == {"combined_score": 0}


def test_openevolve_keeps_the_best_program_that_it_is_offered(tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), StandInModel)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    search = [Path(sys.executable).with_name("openevolve-run")]
    search += [SEARCH / "initial_program.py", SEARCH / "evaluator.py", "-c", SEARCH / "config.yaml"]
    search += [
        "--api-base",
        f"http://127.0.0.1:{server.server_port}/v1",
        "--primary-model",
        "stand-in",
    ]
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    try:
        subprocess.run(
            [*search, "--iterations", "6", "--output", tmp_path],
            env=local | {"OPENAI_API_KEY": "none"},
            check=True,
        )
    finally:
        server.shutdown()
    best = tmp_path / "best" / "best_program.py"
    assert BETTER in best.read_text()
    report = subprocess.check_output([sys.executable, SEARCH / "evaluator.py", best], text=True)
    ratios = dict(re.findall(r"^(dnf|found) +(\d\.\d{4}) ", report, re.MULTILINE))
    assert float(ratios["found"]) > float(ratios["dnf"]) + 0.03
