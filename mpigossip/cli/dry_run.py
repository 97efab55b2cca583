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
from typing import Any

from mpigossip.cli.entry import BAD_INPUT
from mpigossip.cli.parser import parse
from mpigossip.methods.registry import spec_for
from mpigossip.options.request import Request
from mpigossip.support.errors import InputError, naming_flags, tell


def check(command: str, options: dict[str, Any], ranks: int) -> None:
    """Checks each option. For a new run it also reads the inputs, and holds the options to them."""
    if options.keys() & {"resume", "vary"}:  # a checkpoint or a point has the other options
        return
    request = Request.parse(command, options)
    if command == "run":
        from mpigossip.engine.checks import resolve
        from mpigossip.engine.loading import load_problem, streamed_graph
        from mpigossip.problem.streaming import Streaming

        # The job's hosts are not known, so this machine need only hold one rank's share.
        streamed = streamed_graph(options, Streaming(ranks, host_share=1 / ranks))
        problem = load_problem(request.inputs, request.settings.seed, ranks, streamed)
        resolve(request.settings, replace(problem, host_share=1 / ranks))


def checkpoint_folder(options: dict[str, Any], default: str) -> str:
    """Of a run, or an empty text if it cannot keep a checkpoint."""
    if given := options.get("checkpoint") or options.get("resume"):
        return str(given)
    request = Request.parse("run", options | {"checkpoint": default})
    is_possible = spec_for(request.settings).takes("checkpoint") and request.inputs.links is None
    return default if is_possible else ""


def main(question: str, argument: str, *words: str) -> None:
    with redirect_stdout(sys.stderr):  # for --help
        options = parse(words) or {"command": None}
    command = options.pop("command")
    options.pop("json", None)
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
