"""Sweeps, on a real scheduler and real worker processes on loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import distributed
import gymnasium
import psutil
import pytest
from helpers import BINCOVER, ROOT, SAMPLES, get_results, snapshot_directory, wait_until

from gym_bincover import BinCoverError, InputError, PolicyError, evaluate

POLICIES = ["gc", "random", "hybrid:fallback=random"]
SWEEP = {
    "scenario": ["Uniform10", "Tradeoff10"],
    "prediction": ["exact", "noisy:0.5"],
    "episodes": 60,
}
SLOW_POLICY_SOURCE = '''
import os, signal, time
from gym_bincover import Policy

class Slow(Policy):
    """Random, and slow enough to interrupt. Kills its process once if CRASH_FILE names a file."""
    def reset(self, problem, obs, rng=None):
        self.rng = rng
        time.sleep(float(os.environ.get("PAUSE", 0)))
        if os.path.exists(os.environ.get("CRASH_FILE", "")) and rng.spawn(1)[0].random() < 0.1:
            os.remove(os.environ["CRASH_FILE"])
            os.kill(os.getpid(), signal.SIGKILL)
    def act(self, obs):
        return int(self.rng.integers(10))
'''
SLOW_COMMAND = [
    "evaluate",
    "-p",
    "slow_policy.Slow",
    "-p",
    "gc",
    "--n-items",
    "2500",
    "--episodes",
    "60",
    "--format",
    "json",
]


# Idle, Dask's processes would still sample their own stacks a hundred times a second.
NO_PROFILING_ENV = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}


def list_blocks(directory="out"):
    return sorted(Path(directory, "blocks").glob("*.json"))


@contextlib.contextmanager
def start_process(arguments, **options):
    """Run a command in a process group of its own, and kill the group afterwards."""
    process = subprocess.Popen(arguments, start_new_session=True, stdout=subprocess.PIPE, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def start_worker(address, directory, **environment):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [
        sys.executable,
        "-m",
        "dask",
        "worker",
        address,
        "--nthreads",
        "2",
        "--no-nanny",
        *local,
    ]
    return start_process(
        command,
        cwd=directory,
        env=os.environ | NO_PROFILING_ENV | environment,
        stderr=subprocess.DEVNULL,
    )


@contextlib.contextmanager
def start_scheduler(directory):
    local = [
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    command = [sys.executable, "-m", "dask", "scheduler", *local, "--scheduler-file", "s.json"]
    with start_process(
        command, cwd=directory, env=os.environ | NO_PROFILING_ENV, stderr=subprocess.DEVNULL
    ) as process:
        wait_until(
            lambda: (
                (directory / "s.json").exists() and (directory / "s.json").read_text().endswith("}")
            )
        )
        yield process, json.loads((directory / "s.json").read_text())["address"]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A client of `dask scheduler` and `dask worker`, which run in a separate directory."""
    directory = tmp_path_factory.mktemp("cluster")
    with (
        start_scheduler(directory) as (_, address),
        start_worker(address, directory),
        distributed.Client(address, set_as_default=False) as connected,
    ):
        connected.wait_for_workers(1, timeout=120)
        yield connected


@pytest.fixture(scope="module")
def serial_report():
    return evaluate(POLICIES, **SWEEP).to_dict()


@pytest.fixture(scope="module")
def report_cache():
    return {}


@pytest.fixture
def slow_serial_report(bincover, report_cache):
    Path("slow_policy.py").write_text(SLOW_POLICY_SOURCE)
    if "slow" not in report_cache:
        report_cache["slow"] = bincover(*SLOW_COMMAND).json
    yield report_cache["slow"]
    sys.modules.pop("slow_policy", None)


CRASHING_POLICY_SOURCE = """
import os, signal

def kill_worker(obs):
    open("died", "w").close()
    os.kill(os.getpid(), signal.SIGKILL)
"""
WORKERS_COMMAND = ["evaluate", "--n-items", "5000", "--episodes", "20", "--workers", "2"]
SWEEP_COMMAND = [
    "evaluate",
    "Uniform10",
    "Tradeoff10",
    "--prediction",
    "exact",
    "--prediction",
    "noisy:0.5",
    "--episodes",
    "60",
]
SWEEP_COMMAND += [*(word for policy in POLICIES for word in ("-p", policy)), "--format", "json"]


@pytest.mark.slow
def test_all_executors_give_the_same_report(serial_report, client, bincover):
    before = set(psutil.Process().children())
    assert evaluate(POLICIES, **SWEEP, workers=2).to_dict() == serial_report
    children = [
        child for child in set(psutil.Process().children()) - before if child.status() != "zombie"
    ]
    assert all("resource_tracker" in " ".join(child.cmdline()) for child in children)
    assert evaluate(POLICIES, **SWEEP, scheduler=client).to_dict() == serial_report
    assert (
        bincover(*SWEEP_COMMAND, "--scheduler", client.scheduler.address, "--out", "out").json
        == serial_report
    )
    assert bincover("report", "out", "--format", "json", "--plot", "p.png").json == serial_report
    assert len(bincover("report", "out", "--format", "csv").out.splitlines()) == 1 + 2 * 2 * 3 * 60


@pytest.mark.slow
def test_model_runs_on_a_worker(client):
    from sb3_contrib import MaskablePPO

    model = MaskablePPO(
        "MultiInputPolicy", gymnasium.make("gym_bincover/Uniform10-v0"), n_steps=64, seed=0
    ).learn(64)
    local, remote = (
        evaluate({"m": model}, "Uniform10", n_items=30, episodes=4, scheduler=scheduler)
        for scheduler in (None, client)
    )
    assert local.to_dict() == remote.to_dict()


@pytest.mark.slow
def test_tradeoff_on_a_scheduler(client, bincover):
    """Two processes give one result, so this also shows that a seed fixes it."""
    arguments = ["tradeoff", "Hostile10", "-p", "random", "--suite", "validation"]
    arguments += ["--n-items", 40, "--search-steps", 5, "--format", "json"]
    remote = bincover(*arguments, "--out", "there", "--scheduler", client.scheduler.address)
    assert remote.json == bincover(*arguments).json


def test_failing_policy_gives_the_same_report_on_a_worker(client, tmp_path):
    def divide_by_zero(obs):
        return 1 // int(obs["item"] != 0 or obs["seen"].any())

    reports = []
    for arguments in ({}, {"scheduler": client, "out": tmp_path / "out"}):
        with pytest.raises(
            PolicyError, match=r"'divide_by_zero' failed on Narrow .* seed \d+.*ZeroDivision"
        ) as raised:
            evaluate([divide_by_zero, "dnf"], "Narrow", episodes=40, n_items=10, **arguments)
        reports.append(raised.value.report.to_dict())
    assert reports[0] == reports[1]
    assert len(get_results(reports[0])["dnf"]["episodes"]) == 40


@pytest.mark.slow
def test_killed_worker_loses_nothing(slow_serial_report, tmp_path):
    (tmp_path / "crash").touch()
    environment = os.environ | {"CRASH_FILE": str(tmp_path / "crash")}
    with start_process(
        [*BINCOVER, *SLOW_COMMAND, "--workers", "2", "--out", "out"], env=environment
    ) as process:
        assert json.loads(process.stdout.read()) == slow_serial_report
    assert not (tmp_path / "crash").exists()
    stored = [
        row[0] for path in list_blocks() for row in json.loads(path.read_text())["outcomes"][0][1]
    ]
    assert sorted(stored) == list(range(10**12, 10**12 + 60))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_interrupted_sweep_resumes(slow_serial_report, bincover, stop):
    command = [*BINCOVER, *SLOW_COMMAND, "--workers", "2", "--out", "out"]
    with start_process(
        command, env=os.environ | {"PAUSE": "0.3"}, stderr=subprocess.PIPE
    ) as process:
        wait_until(list_blocks)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, stop) if stop == signal.SIGINT else process.kill()
        _, stderr = process.communicate(timeout=60)
        wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children), 30)
    if stop == signal.SIGINT:
        assert process.returncode == 130, stderr.decode()
        assert b"Traceback" not in stderr, stderr.decode()
    stored = snapshot_directory("out/blocks")
    assert 0 < len(list_blocks()) < 6
    assert "episodes are finished" in bincover("report", "out").out
    assert bincover(*SLOW_COMMAND, "--out", "out").json == slow_serial_report
    assert stored.items() <= snapshot_directory("out/blocks").items()


def test_changed_options_under_one_label_are_rejected(tmp_path):
    evaluate({"p": "hybrid:fallback=(gc:epsilon=0.2)"}, episodes=1, out=tmp_path)
    with pytest.raises(InputError, match="'p' has other"):
        evaluate({"p": "hybrid:fallback=(gc:epsilon=0.3)"}, episodes=1, out=tmp_path)


@pytest.mark.slow
def test_full_disk_leaves_finished_blocks_intact(serial_report, bincover):
    import resource

    evaluate(POLICIES, **SWEEP | {"episodes": 25}, out="out")
    manifest = json.loads(Path("out/sweep.json").read_text())
    for record in manifest["records"]:  # as if the whole sweep had begun, and stopped here
        record["episodes"] = 60
    Path("out/sweep.json").write_text(json.dumps(manifest))
    stored = snapshot_directory("out/blocks")
    completed = subprocess.run(  # the kernel fails any write past 1 kB, as it does on a full disk
        [*BINCOVER, *SWEEP_COMMAND, "--out", "out"],
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert completed.returncode == 2, completed.stderr
    assert b"cannot write out/blocks" in completed.stderr, completed.stderr
    assert snapshot_directory("out/blocks") == stored
    assert bincover(*SWEEP_COMMAND, "--out", "out").json == serial_report


@pytest.mark.slow
def test_concurrent_commands_share_a_directory(slow_serial_report, bincover):
    command, environment = (
        [*BINCOVER, *SLOW_COMMAND, "--out", "out"],
        os.environ | {"PAUSE": "0.02"},
    )
    with (
        start_process(command, env=environment) as first,
        start_process([*command, "-p", "dnf"], env=environment) as second,
    ):
        assert json.loads(first.stdout.read()) == slow_serial_report
        expected = json.loads(second.stdout.read())
    assert bincover("report", "out", "--format", "json").json == expected


@pytest.mark.slow
def test_unreachable_scheduler_is_named(bincover):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        completed = bincover("evaluate", "--scheduler", address)
    assert completed.code == 2
    assert address in completed.err


@pytest.mark.slow
def test_scheduler_that_dies_is_named(tmp_path, slow_serial_report):
    with (
        start_scheduler(tmp_path) as (process, address),
        start_worker(address, tmp_path, PAUSE="0.2"),
        start_process(
            [*BINCOVER, *SLOW_COMMAND, "--scheduler", address, "--out", "out"],
            stderr=subprocess.PIPE,
        ) as sweep_process,
    ):
        wait_until(list_blocks)
        process.kill()
        _, stderr = sweep_process.communicate(timeout=120)
    assert sweep_process.returncode == 2, stderr.decode()
    assert address in stderr.decode().splitlines()[-1], stderr.decode()
    assert b"Traceback" not in stderr
    assert list_blocks()


@pytest.mark.slow
def test_worker_with_another_version_is_rejected(client, tmp_path):
    (tmp_path / "gym_bincover.py").write_text("__version__ = '0.0.1'")
    with start_worker(client.scheduler.address, tmp_path, PYTHONPATH=str(tmp_path)):
        client.wait_for_workers(2, timeout=120)
        with pytest.raises(
            BinCoverError, match=r"worker tcp://127\.0\.0\.1:\d+ has gym-bincover 0\.0\.1"
        ):
            evaluate("dnf", scheduler=client)
    wait_until(lambda: len(client.nthreads()) == 1)


@pytest.mark.slow
def test_policy_that_kills_its_worker_fails_alone(bincover):
    Path("crashing_policy.py").write_text(CRASHING_POLICY_SOURCE)
    policies = ["-p", "dnf", "-p", "crashing_policy.kill_worker", "-p", "gc", "--format", "json"]
    with start_process([*BINCOVER, *WORKERS_COMMAND, *policies], stderr=subprocess.PIPE) as process:
        out, stderr = process.communicate()
    report = json.loads(out)
    assert (
        report["results"]
        == evaluate(["dnf", "gc"], "Uniform10", n_items=5000, episodes=20).to_dict()["results"]
    )
    assert [failure["policy"] for failure in report["failures"]] == ["crashing_policy.kill_worker"]
    assert process.returncode == 1
    assert b"worker process died" in stderr


@pytest.mark.slow
def test_libraries_on_pythonpath_are_not_treated_as_user_code(bincover):
    Path("modules").symlink_to(sysconfig.get_path("purelib"))
    Path("mine.py").write_text(
        "import numpy as np\ndef act(obs): return np.argmax(obs['open_bins'])"
    )
    environment = os.environ | {"PYTHONPATH": f"{Path('modules').absolute()}{os.pathsep}{ROOT}"}
    arguments = ["evaluate", "-p", "mine.act", "-p", "gc", "--episodes", "2", "--format", "json"]
    command = [*BINCOVER, *arguments, "--workers", "1"]
    with start_process(command, env=environment) as process:
        assert json.loads(process.stdout.read()) == bincover(*arguments).json
    del sys.modules["mine"]


@pytest.mark.slow
def test_workers_need_no_shared_disk(client, bincover, slow_serial_report):
    shutil.copytree(SAMPLES / "agent-1", "mine")
    Path("w.csv").write_text("weight\n" + "\n".join(map(str, list(range(1, 11)) * 5)))
    arguments = [
        "evaluate",
        "w.csv",
        "--threshold",
        10,
        "--order",
        "shuffled",
        "--episodes",
        5,
        "--format",
        "json",
    ]
    arguments += ["--prediction", "exact"]
    arguments += ["-p", "slow_policy.Slow", "-p", "hybrid:fallback=(agent:path=mine)"]
    assert (
        bincover(*arguments, "--scheduler", client.scheduler.address).json
        == bincover(*arguments).json
    )


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["worker._register_with_scheduler = None", "os._exit(1)"])
def test_workers_that_cannot_restart_end_the_sweep(bincover, failure):
    Path("crashing_policy.py").write_text(CRASHING_POLICY_SOURCE)
    Path("preload.py").write_text(
        f"import os\ndef dask_setup(worker):\n    if os.path.exists('died'): {failure}\n"
    )
    Path("worker.yaml").write_text("distributed: {worker: {preload: [preload.py]}}")
    environment = os.environ | {"DASK_CONFIG": "worker.yaml"}
    command = [*BINCOVER, *WORKERS_COMMAND, "-p", "crashing_policy.kill_worker"]
    with start_process(command, env=environment, stderr=subprocess.PIPE) as process:
        _, stderr = process.communicate()
    assert process.returncode == 2, stderr.decode()
    assert b"none could be started again" in stderr, stderr.decode()
