"""`bincover place`: answer each reading of a scale, and keep a state that matches the gates."""

import contextlib
import math
import signal
import warnings
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TextIO

import typer

from gym_bincover.errors import BinCoverError, InputError, format_exception
from gym_bincover.scenarios import SCENARIO_DEFAULT, get_scenario
from gym_bincover.scenarios.presets import find_scenario_name
from gym_bincover.utils.atomic import WriteError
from gym_bincover.utils.formatting import format_count, join_truncated
lazy from gym_bincover.core.rules import parse_rules
lazy from gym_bincover.evaluation.cases import ScenarioOrFile
lazy from gym_bincover.evaluation.rollout import compute_giveaway
lazy from gym_bincover.io.instance import Instance
lazy from gym_bincover.io.scales import stream
lazy from gym_bincover.io.scales.device import DeviceError, DeviceLineReader
lazy from gym_bincover.packing import state_file
lazy from gym_bincover.packing.packer import Packer
lazy from gym_bincover.utils import concurrency
lazy from gym_bincover.utils.parsing import (
    ExactNumber,
    format_rational,
    parse_positive,
    parse_rational,
)

from . import streams
from .options import ScenarioFlags, add_scenario_flags, make_option, warn_if_slow
from .streams import print_stderr

DEFAULT_POLICY = "shield:policy=agent,expert=dnf"
_MAX_LISTED_ANSWERS = 5


@add_scenario_flags(
    hidden=["show_length"],
    n_items="Tell the policy how many items will come. By default it is not told.",
    hide_length="Do not tell the policy, even with --n-items.",
    shield="Guarantee this fraction of OPT, such as 0.5. It replaces the default policy's shield.",
    lookahead="Answer each line once D more have come, and show the policy those weights.",
    skip_invalid="Skip the log's readings that are zero, negative or not a number.",
)
def run_command(
    flags: ScenarioFlags,
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO|FILE", help="A scenario, a .toml file, or a log of weights."
        ),
    ],
    policy: Annotated[
        str | None, make_option(f"By default {DEFAULT_POLICY}.", "POLICY", "--policy", "-p")
    ] = None,
    prediction: Annotated[
        str | None,
        make_option("none, frequencies or a file. By default, the sizes' distribution.", "P"),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, help="For a policy that draws random numbers.", metavar="N")
    ] = 0,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="The scale repeats its reading all the time.")
    ] = False,
    allow_repeats: Annotated[
        bool, typer.Option("--allow-repeats", help="Equal readings in a row are separate items.")
    ] = False,
    gross: Annotated[
        bool, typer.Option("--gross", help="The scale has no tare, so a line marked G is an item.")
    ] = False,
    max_weight: Annotated[
        str | None,
        make_option("Reject heavier readings. By default, 3 times the heaviest weight.", "W"),
    ] = None,
    state: Annotated[
        Path | None,
        make_option(
            "Keep the open packs in this file, and always resume from it. By default they are "
            "kept in the user's state directory until the run ends cleanly.",
            "FILE",
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="The gates still hold the last run's open packs.")
    ] = False,
    reset: Annotated[
        bool, typer.Option("--reset", help="The gates have been emptied: discard the open packs.")
    ] = False,
) -> None:
    """Run a line: read a weight per line from stdin, and at once write bin,covered,total.

    A line that is not a valid weight is answered with ",,", and explained on stderr. Repeated
    readings, and gross readings from a scale with a tare, stop the line.
    """
    if scenario == "-":
        raise InputError("standard input carries the weights, so name a scenario or a file.")
    if resume and reset:
        raise InputError("give --resume or --reset, not both.")
    if continuous and allow_repeats:
        raise InputError("give --continuous or --allow-repeats, not both.")
    weight_limit = None if max_weight is None else parse_positive(max_weight, "--max-weight")
    target = flags.load_target(scenario)
    predicted = flags.load_prediction(target, prediction) if prediction else SCENARIO_DEFAULT
    if policy is None:  # two shields may have no safe action in common
        policy = DEFAULT_POLICY if flags.shield is None else "agent"

    def make_packer(saved: dict[str, Any] | None) -> Packer:
        # The reader enforces --max-weight, since a rejected reading still needs an answer.
        arguments: dict[str, Any] = {"prediction": predicted, "seed": seed, "max_weight": math.inf}
        return Packer(policy, target, state=saved, **arguments, **flags.overrides)

    with contextlib.ExitStack() as stack:
        source = stack.enter_context(streams.detach_stdin())
        output = stack.enter_context(streams.redirect_stdout_to_stderr())
        stack.enter_context(_print_warnings_to_stderr())
        if state is None:
            packer = make_packer(None)  # validates every flag before a state is discarded
            identity = _get_line_identity(scenario, _get_weights(target, flags), packer)
            locked_state = state_file.acquire_default_state(identity, resume, reset, print_stderr)
            state, saved = stack.enter_context(locked_state)
            packer = packer if saved is None else make_packer(saved)
        else:
            saved = stack.enter_context(state_file.lock_state_file(state))
            if resume and saved is None:
                raise InputError(f"--resume found no state: {state} does not exist.")
            packer = make_packer(None if reset else saved)
            if reset and saved is not None:
                print_stderr(f"Discarded the open packs {state_file.format_open_packs(saved)}.")
                saved = None
        warn_if_slow(packer.problem)
        checkpoints = state_file.CheckpointHistory(state, saved or packer.state())
        if saved is None:
            checkpoints.save_last()
        else:
            _print_resumed_state(saved)
        if gross:
            checkpoints.set_tare(False)

        weights = _get_weights(target, flags)
        options = stream.ScaleOptions(
            min(weights),
            max(weights),
            weight_limit,
            flags.read_options.decimal,
            gross,
            allow_repeats,
        )
        reader_class = stream.ContinuousScaleReader if continuous else stream.ScaleReader
        reader = reader_class(
            options, packer.unit or "", print_stderr, checkpoints.has_tare, checkpoints.set_tare
        )
        lookahead = parse_rules(lookahead=flags.lookahead).lookahead
        runner = LineRunner(packer, reader, checkpoints, output)
        exit_status = runner.run(DeviceLineReader(source), lookahead)
        if state_file.is_default_state(state):
            if exit_status.is_clean or not checkpoints.get_state()["open_bins"]:
                state_file.delete_state(state)
            else:
                print_stderr(
                    f"The open packs are kept in {state}. Restart with --resume or --reset."
                )
    if exit_status.code:
        raise typer.Exit(exit_status.code)
    reader.check_has_valid_reading()


def _get_weights(target: ScenarioOrFile, flags: ScenarioFlags) -> list[ExactNumber]:
    """Return the log's weights or the scenario's sizes, before any resolution or prediction."""
    if isinstance(target, Instance):
        return list(target.sizes)
    sizes = flags.overrides.get("sizes") or get_scenario(target).sizes or ()
    return [parse_rational(size, "size") for size in sizes]


def _get_line_identity(scenario: str, weights: list[ExactNumber], packer: Packer) -> list[object]:
    """Return the log, the threshold and `max_open_bins`, in a canonical form.

    A file is identified by its path, since a log may grow between two runs. A scenario, or a log
    from a pipe, is identified by its sizes.
    """
    name = find_scenario_name(scenario)
    if name is None and Path(scenario).is_file():
        log: object = str(Path(scenario).resolve())
    else:
        log = [name, *map(format_rational, sorted(weights))]
    state = packer.state()
    return [log, state["threshold"], state["max_open_bins"]]


@contextlib.contextmanager
def _print_warnings_to_stderr() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print_stderr(f"Warning: {message}")
        yield


def _print_resumed_state(state: dict[str, Any]) -> None:
    open_packs = state_file.format_open_packs(state)
    print_stderr(f"Resumed after {format_count(state['placed'], 'item')}. Open: {open_packs}.")
    if last_answer := state.get("last_answer"):
        print_stderr(f"The last answer was {last_answer}, and it may not have been delivered.")


class ExitStatus(NamedTuple):
    """How a run ended. It is clean after the end of the input, Ctrl-C or SIGTERM."""

    code: int
    is_clean: bool


class _LineError(BinCoverError):
    """The policy or the output has failed, so the line stops with exit code 1."""


class LineRunner:
    """Places each item of `reader`, saves the state, and only then writes the answer."""

    def __init__(
        self,
        packer: Packer,
        reader: stream.ScaleReader,
        checkpoints: state_file.CheckpointHistory,
        output: TextIO | int,
    ) -> None:
        self._packer = packer
        self._reader = reader
        self._checkpoints = checkpoints
        self._output = output
        self._written_bytes = 0
        self._is_answer_pending = False

    def run(self, lines: DeviceLineReader, lookahead: int) -> ExitStatus:
        """Answer every reading. On any exit, report the unanswered ones and the open packs."""
        queue: deque[stream.ScaleItem] = deque()
        items = self._reader.read_items(concurrency.iterate_until_signal(lines))
        exit_status = ExitStatus(0, is_clean=True)
        scale_error = None
        try:
            for item, upcoming in stream.iter_with_lookahead(items, lookahead, queue):
                self._answer_item(item, upcoming)
        except concurrency.SignalInterrupt as interrupt:
            exit_status = ExitStatus(interrupt.exit_code, is_clean=True)
        except KeyboardInterrupt:  # while the lookahead is flushed, after the end of the input
            exit_status = ExitStatus(128 + signal.SIGINT, is_clean=True)
        except (_LineError, DeviceError) as error:
            print_stderr(f"Error: {error}")
            exit_status = ExitStatus(1, is_clean=False)
        except WriteError as error:
            print_stderr(f"Error: {error} The last item has no answer, and is in no pack.")
            exit_status = ExitStatus(2, is_clean=False)
        except stream.UnsafeScaleError as error:
            print_stderr(f"Error: {error}")
            exit_status, scale_error = ExitStatus(2, is_clean=False), error

        unread_count = self._roll_back_undelivered()
        if unread_count and not exit_status.code:
            exit_status = ExitStatus(1, is_clean=False)
        if scale_error and scale_error.first_invalid_line is not None:
            self._roll_back_invalid(scale_error.first_invalid_line)
        unanswered_count = (
            unread_count + len(queue) + self._reader.count_items(lines.buffered_lines)
        )
        if unanswered_count := unanswered_count + (self._is_answer_pending or bool(scale_error)):
            print_stderr(
                f"The last {format_count(unanswered_count, 'reading')} had no answer yet, and went "
                "into no pack."
            )
        print_stderr(_format_summary(self._checkpoints.get_state(), self._reader.error_count))
        return exit_status

    def _answer_item(self, item: stream.ScaleItem, upcoming: list[ExactNumber]) -> None:
        self._is_answer_pending = True
        answer = ",,"
        if item.weight is not None:
            try:
                gate, is_covered, total = self._packer.place(item.weight, upcoming)
            except Exception as error:  # a user's policy can raise anything
                weight, cause = format_rational(item.weight), format_exception(error)
                raise _LineError(f"the policy failed on {weight}: {cause}") from error
            answer = f"{gate},{is_covered:d},{format_rational(total)}"
            self._packer.unit = self._reader.unit or None
            self._checkpoints.commit(
                self._packer.state(), answer, is_covered, item.line_number, self._written_bytes
            )
        try:
            self._written_bytes += streams.write_line(self._output, answer)
        except OSError as error:
            is_broken = isinstance(error, BrokenPipeError)
            cause = "nothing reads the answers any more" if is_broken else f"{error.strerror}"
            raise _LineError(f"{cause}, so the answer {answer} was not delivered.") from error
        self._is_answer_pending = False
        read_offset = self._written_bytes - streams.count_unread_bytes(self._output)
        self._checkpoints.discard_history(read_offset)

    def _roll_back_undelivered(self) -> int:
        """Undo the answer that was not written, and any left unread in a pipe with no reader.

        Returns the number of those unread answers.
        """
        checkpoints = self._checkpoints
        unwritten = checkpoints.drop_undelivered(self._written_bytes)
        read_offset = self._written_bytes
        if streams.is_broken_pipe(self._output):
            read_offset -= streams.count_unread_bytes(self._output)
        unread = checkpoints.drop_undelivered(read_offset)
        if unwritten or unread:
            checkpoints.save_last(allow_in_place=True)
        if unread:
            print_stderr(
                f"Error: the output was closed with {format_count(len(unread), 'answer')} unread "
                f"({_format_answers(unread)}). The state does not count those items."
            )
        if checkpoints.last.output_offset >= read_offset:
            print_stderr(
                "Error: more answers were unread than can be rolled back, so the open packs hold "
                "less than the state says. Empty the gates, and start with --reset."
            )
        return len(unread)

    def _roll_back_invalid(self, first_line_number: int) -> None:
        """Undo the items that the scale's last line has shown to be wrong."""
        if answers := self._checkpoints.drop_invalid(first_line_number):
            self._checkpoints.save_last(allow_in_place=True)
            print_stderr(
                f"The state does not count {_format_answers(answers)}, for the same reason."
            )
        last = self._checkpoints.last
        if last.line_number >= first_line_number and last.is_covered:
            print_stderr(f"The pack released by {last.answer} may be underweight. Weigh it again.")


def _format_answers(answers: list[str]) -> str:
    return join_truncated(map(repr, answers), _MAX_LISTED_ANSWERS)


def _format_summary(state: dict[str, Any], bad_line_count: int) -> str:
    packed_weight = Fraction(state["packed"])
    open_weight = sum(map(Fraction, state["open_bins"].values()))
    giveaway = compute_giveaway(packed_weight, state["covered"], Fraction(state["threshold"]))
    return (
        f"Placed {format_count(state['placed'], 'item')} and covered "
        f"{format_count(state['covered'], 'bin')}, "
        f"with {giveaway:.2%} giveaway and {format_count(bad_line_count, 'bad line')}. "
        f"Still open: {state_file.format_open_packs(state)}. "
        f"That is {float(open_weight / (open_weight + packed_weight or 1)):.2%} of the product."
    )
