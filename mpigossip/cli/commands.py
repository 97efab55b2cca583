"""The table of commands, and what each of them does.

Every rank imports this module. So each command imports what it needs itself, and its report only
on rank 0.
"""

import signal
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from mpigossip import api
from mpigossip.cli.process import BAD_INPUT, DONE, STOPPED_SHORT, take_as_warning, warned
from mpigossip.exchange.environment import OVERSUBSCRIBED, survey
from mpigossip.exchange.library import HOW_TO_GET_MPI
from mpigossip.exchange.world import World
from mpigossip.support.errors import InputError, tell

Options = dict[str, Any]  # those that were given, by their keywords
Show = Callable[[Any, Callable[[Any], str]], None]  # `process.show`, which knows of --json


class Command(NamedTuple):
    """A row of the table. Its options are those whose own rows, in `options/`, name it."""

    run: Callable[[World, Options, Show], int]  # on every rank; it returns the exit status
    summary: str
    examples: tuple[str, ...]
    helps: Mapping[str, str] = {}  # by option, a text in the place of its own
    arguments: Mapping[str, tuple[str, str]] = {}  # that no row has: each one's metavar and help
    statuses: str = "0 done, 1 a failure, 2 bad input, 3 stopped short of the tolerance"


def _call_and_report(world: World, call: Callable[[], Any], report: Callable[[Any], None]) -> Any:
    """Rank 0 reports the figures even if the call has failed only to write their files."""
    outcome = None
    try:
        outcome = call()
        return outcome
    except InputError as error:
        outcome = error.result
        raise
    finally:
        if world.is_root and outcome is not None:
            report(outcome)


def _note_missing_library(world: World) -> None:
    if world.mpi is None:
        tell(f"note: there is no MPI library, so this runs as one process; {HOW_TO_GET_MPI}")


def _run(world: World, options: Options, show: Show) -> int:
    resumed = options.pop("resume", None)
    if checkpoint := options.get("checkpoint", resumed):
        take_as_warning(signal.SIGTERM)
    _note_missing_library(world)

    def report(result: Any) -> None:
        from mpigossip.results.run_report import explain_stop, summarise

        show(result._summary, summarise)
        if result.stopped_short:
            tell(explain_stop(result._summary, checkpoint))

    call = partial(api.run_on, world, options, True, warned, resumed, may_stream=True)
    return STOPPED_SHORT if _call_and_report(world, call, report).stopped_short else DONE


def _study(command: str, world: World, options: Options, show: Show) -> int:
    from mpigossip.results.study_report import shortfalls, summarise

    _note_missing_library(world)

    def report(study: Any) -> None:
        # A study that was read back keeps the JSON that it was stored with.
        show(study.to_dict(), lambda _: summarise(study._summary))
        for line in shortfalls(study._summary):
            tell(line)

    call = partial(api.measure, command, world, True, warned, **options)
    study = _call_and_report(world, call, report)
    return STOPPED_SHORT if any(shortfalls(study._summary)) else DONE


def _predict(world: World, options: Options, show: Show) -> int:
    def report(forecast: Any) -> None:
        from mpigossip.cli.forecast_report import summarise

        show(forecast.to_dict(), summarise)

    options |= {"comm": world, "verbose": True}
    _call_and_report(world, partial(api.predict, **options), report)
    return DONE


def _rate(world: World, options: Options, show: Show) -> int:
    environment = survey(world).description

    def report() -> None:
        from mpigossip.studies.rate import find_rate, summarise

        show(find_rate(options, world.size) | {"environment": environment}, summarise)

    world.on_root(report)
    return DONE


def _calibrate(world: World, options: Options, show: Show) -> int:
    from mpigossip.problem.files import claim_folder, json_writer, write_files
    from mpigossip.studies import calibration

    if world.alone:
        raise InputError(
            "calibrate times messages between ranks, and there is only one; launch it as "
            "`mpiexec -n 2 python -m mpigossip calibrate`, or with two ranks on each of two hosts"
        )
    path = calibration.calibration_path(options.get("out", calibration.FILE_NAME))
    cure = "give --out another name, "
    world.on_root(lambda: claim_folder(path.parent, [path.name], "the folder", cure))
    found = calibration.calibrate(world)

    def report() -> None:
        if found["environment"]["oversubscribed"]:
            tell(f"note: {OVERSUBSCRIBED.partition(';')[0]}")
        lines = [calibration.describe_link(name, found[name]) for name in calibration.LINK_NAMES]
        show(found, lambda _: "\n".join(lines))
        write_files(path.parent, {path.name: json_writer(found)})
        tell(f"saved {path}; give it to `predict --calibration`")

    world.on_root(report)
    return DONE


def _doctor(world: World, options: Options, show: Show) -> int:
    from mpigossip.cli.doctor import examine, summarise

    if report := examine(world):
        show(report, summarise)
    return DONE if world.share(report and report["ok"]) else BAD_INPUT


COMMANDS = {
    "run": Command(
        _run,
        "average values by gossip, and meter what it costs (the default)",
        (
            "mpiexec -n 30 python -m mpigossip",
            "mpiexec -n 16 python -m mpigossip --graph grid:4x4 --tau 4 --exchange p2p",
            "mpiexec -n 4 python -m mpigossip --graph edges.txt --values readings.csv "
            "--out results",
            "python -m mpigossip --graph torus:20x20 --links edges:5ms,250kbit --tol 1e-6 --json",
        ),
        arguments={"--resume": ("DIR", "continue from a checkpoint, on any number of ranks")},
    ),
    "rate": Command(
        _rate,
        "the convergence rate, and the bound on the averaging time",
        (
            "python -m mpigossip rate --graph ring:30 --tau 10",
            "python -m mpigossip rate --graph torus:30x30 --tau 200 --drop 0.1 --precision 0.05 "
            "--json",
            "python -m mpigossip rate --graph grid:4x4 --method linear --mixing best-constant",
        ),
        helps={
            "method": "a method below (default: rbk)",
            "tol": "the ε of the averaging time (default: 0.01)",
        },
    ),
    "sweep": Command(
        partial(_study, "sweep"),
        "iterations and cost over a range of τ",
        (
            "python -m mpigossip sweep --graph ring:30 --tau 1,2,5,10 --trials 100",
            "mpiexec -n 4 python -m mpigossip sweep --graph grid:4x4 --tau all --out results "
            "--plot",
        ),
    ),
    "paper": Command(
        partial(_study, "paper"),
        "the paper's experiments and figures",
        (
            "python -m mpigossip paper --out figures",
            "mpiexec -n 30 python -m mpigossip paper --out figures",
        ),
        helps={"method": "rbk or rnm"},
    ),
    "compare": Command(
        partial(_study, "compare"),
        "rival methods and exchanges on one problem",
        (
            "mpiexec -n 4 python -m mpigossip compare --graph torus:8x8 --out results",
            "mpiexec -n 4 python -m mpigossip compare --methods rbk,accelerated --tau 1 "
            "--exchange p2p",
            "python -m mpigossip compare --methods "
            '"chebyshev,linear[mixing=best-constant],my.py:Mine"',
        ),
        helps={
            "methods": "names or FILE.py:NAME, each with any [KEY=VALUE,…] (default: see below)",
            "momentum": "of the method of that name, and of the optimisers that take it",
            "exchange": "for the methods that have a choice (default: both)",
        },
    ),
    "study": Command(
        partial(_study, "study"),
        "run the comparison or the sweep that a file describes",
        (
            "python -m mpigossip study scaling/study.toml",
            "mpiexec -n 8 python -m mpigossip study scaling/study.toml --spread --out again",
        ),
        arguments={"file": ("FILE", "the study.toml of --out, or your own")},
    ),
    "calibrate": Command(
        _calibrate,
        "measure latency and bandwidth, within and between hosts",
        (
            "mpiexec -n 2 python -m mpigossip calibrate",
            "mpiexec -n 4 -ppn 2 -f two_hosts python -m mpigossip calibrate --out cluster.json",
        ),
        arguments={"--out": ("FILE.json|DIR", "where to save it (default: calibration.json)")},
    ),
    "predict": Command(
        _predict,
        "forecast the cost on a rank count that you do not have",
        (
            "python -m mpigossip predict --graph grid:100x100 --ranks 10000 "
            "--calibration calibration.json",
            "python -m mpigossip predict --graph ring:30 --exchange p2p --latency 5e-3 "
            "--bandwidth 31250",
            "python -m mpigossip predict --graph grid:8x8 --links edges:5ms,1mbit "
            "--methods rbk,chebyshev",
        ),
        helps={"methods": "several methods to rank, as for `compare`"},
    ),
    "doctor": Command(
        _doctor,
        "check the MPI library, the launcher and the hosts",
        (
            "python -m mpigossip doctor",
            "mpiexec -n 4 python -m mpigossip doctor",
            "launch/ssh.sh hostfiles/localhost doctor --json",
        ),
        statuses="0 nothing worse than a warning, 2 an error was found",
    ),
}
