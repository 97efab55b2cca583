"""The command line. It parses, calls and prints.

`main` sets up the process and MPI. Rank 0 then reads the arguments, in `parser`, and every rank
runs one of the `commands`. Those are imported late, since numpy must load after the set-up.
"""

import gc
import io
import os
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import partial

from mpigossip.cli import process
from mpigossip.exchange import library
from mpigossip.support.errors import InputError, describe_failure, naming_flags, tell


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command line, by default that of this process, and returns its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with redirect_stdout(process.Stdout()) as stdout, naming_flags():
        status = _launch(sys.argv[1:] if arguments is None else arguments)
        stdout.flush()
    if stdout.failure is None:
        return status
    if isinstance(stdout.failure, BrokenPipeError):  # as in `| head`
        return process.FAILED
    tell(
        f"error: cannot write to stdout: {stdout.failure.strerror}; "
        "free some space, or send the output elsewhere"
    )
    return process.BAD_INPUT


def _launch(arguments: Sequence[str]) -> int:
    """Starts MPI, and then the command."""
    # Imports make no garbage, and looking for it is a fifth of every rank's start-up.
    gc.disable()
    process.prepare_signals()
    launcher = library.find_launcher()
    if launcher and launcher.size > 1:
        # The ranks already fill the cores, and idle BLAS threads spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    library.prefer_no_locks(launcher)
    if "--audit" in arguments:
        library.request_monitoring()
    try:
        comm = library.default_communicator()
    except InputError as error:
        if launcher and launcher.rank:
            # A launcher may kill the job at the first exit, before rank 0 has spoken.
            time.sleep(min(2 + launcher.size / 10, 5))
        elif "doctor" in arguments[:1]:
            from mpigossip.cli import doctor

            report = doctor.examine_failed_launch(error)
            process.show(report, doctor.summarise, as_json="--json" in arguments)
        else:
            tell(f"error: {error}")
        return process.BAD_INPUT
    return _run_command(comm, arguments)


def _run_command(comm: object, arguments: Sequence[str]) -> int:
    """Parses on rank 0, runs the command on every rank, and returns the exit status."""
    from mpigossip.cli.commands import COMMANDS, Options
    from mpigossip.exchange.world import open_world, raised_on_every_rank

    gc.freeze()
    gc.enable()

    def parse() -> tuple[str | None, Options, bool]:
        from mpigossip.cli.parser import parse

        return parse(arguments)

    with open_world(comm) as world:
        world.owns_process = True
        process.end_job_on_interrupt(world.rank, world.abort)
        try:
            command, options, as_json = world.from_root(parse)
            if command is None:
                return process.DONE
            return COMMANDS[command].run(world, options, partial(process.show, as_json=as_json))
        except Exception as error:
            if not (world.alone or raised_on_every_rank(error)):
                raise
            if world.is_root:
                # `World.on_root` wraps rank 0's own error in a RuntimeError.
                cause = error.__cause__ if type(error) is RuntimeError and not world.alone else None
                print(describe_failure(cause or error, 0), file=sys.stderr, flush=True)
            is_bad_input = isinstance(error, InputError | MemoryError)
            return process.BAD_INPUT if is_bad_input else process.FAILED
