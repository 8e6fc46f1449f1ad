"""The `bincover` command, with one module for each subcommand, which defines `run_command`.

The modules import the rest of the package lazily, so that `--help` is fast.
"""

import importlib
import io
import os
import sys
from collections.abc import Sequence

import typer
from typer.core import TyperArgument

from gym_bincover.errors import BinCoverError, PolicyFailure

from .streams import prepare_streams, print_stderr

_COMMAND_NAMES = (
    *("list", "evaluate", "scorecard", "optimum", "train", "place", "worst-case", "bounds"),
    *("tradeoff", "verify", "render", "report"),
)

app = typer.Typer(
    help="Online bin covering: evaluate policies against the offline optimum, and train agents.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in _COMMAND_NAMES:
    app.command(_name)(importlib.import_module(f".{_name.replace('-', '_')}", __name__).run_command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. If `arguments` is None, read `sys.argv` and take over the streams."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(encoding="utf-8")  # reports contain symbols such as ε
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # so that -p can name a module in the working directory
    # Typer has no option to omit the Python type, such as <list[str]>, after an argument's metavar.
    TyperArgument.display_type_rich = lambda self, ctx: None  # type: ignore[method-assign]
    try:
        if arguments is None:
            prepare_streams()
        app(arguments, prog_name="bincover")
    except BinCoverError as error:
        print_stderr(f"Error: {error}")
        sys.exit(1 if isinstance(error, PolicyFailure) else 2)
