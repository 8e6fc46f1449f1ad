import subprocess

import pytest
from helpers import BINCOVER


@pytest.mark.slow
@pytest.mark.parametrize("target", ["/dev/stdout", "/dev/fd/1", "log"])
def test_assignments_are_appended_to_redirected_stdout(tmp_path, target):
    log = tmp_path / "log"
    log.write_text("existing\n")
    options = ["-p", "dnf", "--n-items", "3", "--episodes", "1", "--assignments", target]
    with log.open("a") as file:
        subprocess.run([*BINCOVER, "evaluate", *options], stdout=file, cwd=tmp_path, check=True)
    lines = log.read_text().splitlines()
    assert lines[0] == "existing"
    assert lines[1].split(":")[0] == "Uniform10"
    assert [line.split(",")[4] for line in lines[-4:]] == ["item", "0", "1", "2"]
