"""What the Makefile would run, without running the installs."""

import os
import subprocess
import sys

from helpers import ROOT


def run_make(*arguments):
    env = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    return subprocess.run(["make", *arguments], cwd=ROOT, env=env, capture_output=True, text=True)


def test_demo_installs_no_pytorch(tmp_path):
    commands = run_make("--dry-run", "demo", f"VENV={tmp_path}/v").stdout
    assert "--editable ." in commands
    assert "[train]" not in commands


def test_development_install_announces_its_size(tmp_path):
    assert "3 GB" in run_make("--dry-run", "docs", f"VENV={tmp_path}/v").stdout


def test_old_python_is_rejected_before_any_install(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.version_info = (3, 14, 0)")
    python = f"env PYTHONPATH={tmp_path} {sys.executable}"
    process = run_make("demo", f"PYTHON={python}", f"VENV={tmp_path}/venv")
    assert process.returncode == 2
    assert "needs Python 3.15 or later" in process.stderr
    assert not (tmp_path / "venv").exists()


def test_output_sync_is_omitted_if_make_lacks_it():
    commands = run_make("--dry-run", "--old-file", "test", "test-all", ".FEATURES=").stdout
    assert "test-slow" in commands
    assert "--output-sync" not in commands


def test_intel_mac_is_rejected_for_training(tmp_path):
    (tmp_path / "uname").write_text("#!/bin/sh\necho Darwin x86_64\n")
    (tmp_path / "uname").chmod(0o755)
    path = f"PATH={tmp_path}:{os.environ['PATH']}"
    old_file = f"--old-file={tmp_path}/.core"
    process = run_make(f"{tmp_path}/.installed", f"VENV={tmp_path}", path, old_file)
    assert process.returncode == 2
    assert "Training is not available" in process.stderr
