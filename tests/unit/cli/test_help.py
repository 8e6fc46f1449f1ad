"""`--help` of every command."""

import re

import pytest
import typer

from gym_bincover.cli import app

COMMANDS = typer.main.get_command(app).commands


def test_main_help_lists_every_command(bincover):
    result = bincover("--help")
    assert result.code == 0
    assert set(re.findall(r"^  ([\w-]+)  ", result.out, re.MULTILINE)) >= set(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_plain_metavars(bincover, command):
    result = bincover(command, "--help")
    assert result.code == 0
    assert result.out.startswith(f"Usage: bincover {command}")
    assert re.findall(r"<[a-z][\w\[\] ]*>|\[default: None\]", result.out) == []


@pytest.mark.parametrize("command", COMMANDS)
def test_every_visible_option_has_a_description(command):
    parameters = [entry for entry in COMMANDS[command].params if not entry.hidden]
    assert [entry.name for entry in parameters if not entry.help] == []
