"""The command line. Each command is a module with `describe(parser)` and `main(options, world)`."""

import gc
import io
import os
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any

from mpigossip.cli import signals
from mpigossip.cli.stdout import Stdout
from mpigossip.exchange.library import (
    default_communicator,
    find_launcher,
    prefer_no_locks,
    request_monitoring,
)
from mpigossip.support.errors import InputError, describe_failure, naming_flags, tell

DONE, FAILED, BAD_INPUT, STOPPED_SHORT = 0, 1, 2, 3
# The commands whose module does not have their name.
_MODULES = dict.fromkeys(("compare", "sweep", "paper", "study"), "studies")


def module_of(command: str) -> Any:
    return import_module(f"mpigossip.cli.{_MODULES.get(command, command)}")


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with redirect_stdout(Stdout()) as stdout:
        status = _launch(sys.argv[1:] if arguments is None else arguments)
        stdout.flush()
    if stdout.failure is None:
        return status
    if isinstance(stdout.failure, BrokenPipeError):  # as in `| head`
        return FAILED
    tell(
        f"error: cannot write to stdout: {stdout.failure.strerror}; "
        "free some space, or send the output elsewhere"
    )
    return BAD_INPUT


def _launch(arguments: Sequence[str]) -> int:
    # Imports make no garbage, and looking for it is a fifth of every rank's start-up.
    gc.disable()
    signals.prepare()
    launcher = find_launcher()
    if launcher and launcher.size > 1:
        # The ranks already fill the cores, and idle BLAS threads spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    prefer_no_locks(launcher)
    if "--audit" in arguments:
        request_monitoring()
    try:
        comm = default_communicator()
    except InputError as error:
        if launcher is None or launcher.rank == 0:
            _refuse_launch(error, arguments)
        else:
            # A launcher may kill the job at the first exit, before rank 0 has spoken.
            time.sleep(min(2 + launcher.size / 10, 5))
        return BAD_INPUT
    return _run_command(comm, arguments)


def _refuse_launch(error: InputError, arguments: Sequence[str]) -> None:
    if "doctor" in arguments[:1]:
        from mpigossip.cli.doctor import report_failed_launch

        report_failed_launch(error, as_json="--json" in arguments)
    else:
        tell(f"error: {error}")


def _run_command(comm: object, arguments: Sequence[str]) -> int:
    from mpigossip.exchange.world import open_world, raised_on_every_rank

    gc.freeze()
    gc.enable()

    def parse() -> dict[str, object] | None:
        from mpigossip.cli.parser import parse

        return parse(arguments)

    with naming_flags(), open_world(comm) as world:
        world.owns_process = True
        signals.end_job_on_interrupt(world)
        try:
            options = world.from_root(parse)
            if options is None:
                return DONE
            command = module_of(str(options.pop("command")))
            status: int = command.main(options, world)
        except Exception as error:
            if not (world.alone or raised_on_every_rank(error)):
                raise
            if world.is_root:
                # `World.on_root` wraps rank 0's own error in a RuntimeError.
                cause = error.__cause__ if type(error) is RuntimeError and not world.alone else None
                print(describe_failure(cause or error, 0), file=sys.stderr, flush=True)
            return BAD_INPUT if isinstance(error, InputError | MemoryError) else FAILED
        return status
