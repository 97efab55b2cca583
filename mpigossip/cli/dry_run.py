"""What the launch scripts ask about a command line before they launch it. MPI is not started.

    python -m mpigossip.cli.dry_run check RANKS [COMMAND] [OPTIONS]
    python -m mpigossip.cli.dry_run checkpoint FOLDER [COMMAND] [OPTIONS]

The first checks the options for a job of so many ranks. The second prints the command's name, and
then the folder for its checkpoint if it can keep one: FOLDER, unless the options name another.
Bad options get the product's own message, and the status 2.
"""

import sys
from contextlib import redirect_stdout
from dataclasses import replace

from mpigossip.cli.commands import Options
from mpigossip.cli.parser import parse
from mpigossip.cli.process import BAD_INPUT
from mpigossip.engine.checks import problem_to_run, refuse_unused, resolve
from mpigossip.options.request import Request
from mpigossip.options.table import INPUTS
from mpigossip.problem.streaming import Streaming
from mpigossip.support.errors import InputError, naming_flags, tell


def check(command: str, options: Options, ranks: int) -> None:
    """Checks each option. For a new run it also reads the inputs, and holds the options to them."""
    if options.keys() & {"resume", "vary"}:  # a checkpoint or a point has the other options
        return
    request = Request.parse(command, options)
    if command == "run":
        # The job's hosts are not known, so this machine need only hold one rank's share.
        problem = problem_to_run(request, options, ranks, Streaming(ranks, host_share=1 / ranks))
        resolve(request.settings, replace(problem, host_share=1 / ranks))


def checkpoint_folder(options: Options, default: str) -> str:
    """The folder for a run's checkpoint, or an empty text if the engine would refuse it one."""
    if given := options.get("checkpoint") or options.get("resume"):
        return str(given)
    request = Request.parse("run", options | {"checkpoint": default})
    try:
        refuse_unused(request.settings, request.given.intersection(INPUTS))
    except InputError:
        return ""
    return default


def main(question: str, argument: str, *words: str) -> None:
    with redirect_stdout(sys.stderr):  # for --help
        command, options, _ = parse(words)
    if question == "checkpoint":
        print(command, checkpoint_folder(options, argument) if command == "run" else "", sep="\n")
    elif command:
        check(command, options, ranks=int(argument))


if __name__ == "__main__":
    with naming_flags():
        try:
            main(*sys.argv[1:])
        except InputError as error:
            tell(f"error: {error}")
            sys.exit(BAD_INPUT)
