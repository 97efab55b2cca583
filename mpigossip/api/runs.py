"""The two calls that run gossip from start to finish."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from mpigossip.api.running import Caller, PathLike, resume_on, run_on
from mpigossip.exchange.library import request_monitoring
from mpigossip.exchange.world import World, open_world
from mpigossip.options.request import require_known, signature_with_options
from mpigossip.options.rows import Keywords
from mpigossip.options.user_code import require_not_importing
from mpigossip.results.result import Result

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def run(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
    **options: Any,
) -> Result:
    """Averages `values` over `graph` by gossip, and meters what that costs.

    Every rank of `comm` must call it. Only rank 0's graph, values and options are read.

    Args:
        graph: A family such as "ring:30", a file, a networkx graph, an adjacency matrix, or a list
            of edges. By default it is a ring with a node for each rank.
        values: An array with a row for each node, a mapping from nodes, a file, "index" or
            "random".
        comm: An mpi4py communicator; by default `COMM_WORLD`.
        verbose: Whether to print notes and progress to stderr.
        should_stop: When it returns true on any rank, the run ends after its current window.
        **options: Those of `python -m mpigossip run`, such as `tau=4` or `max_iterations=100`.
            `method` may also be a `Method` or its class, and `sampler` a function
            `(edges, rng, iteration)` that returns row numbers of `edges`. `metrics` is a dict of
            functions, each of which takes all the values and returns a number.

    Returns:
        The result. Its figures are on every rank, and its arrays on rank 0.

    Raises:
        InputError: On every rank, if the input is bad.
        TimeoutError: If a single process makes no progress for `timeout` seconds.

    Example:
        ```python
        result = mpigossip.run("grid:4x5", tau=4, tol=1e-6)
        print(result.iterations, result.values[0])
        ```
    """
    require_known("run", options)
    require_not_importing()
    with open_job(comm, options) as world:
        keywords = options | {"graph": graph, "values": values}
        return run_on(Caller(world, keywords, verbose, should_stop))


run.__signature__ = signature_with_options(run)  # type: ignore[attr-defined]


def resume(
    folder: PathLike,
    /,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
    **changes: Any,
) -> Result:
    """Continues the run checkpointed in `folder`, on any number of ranks.

    Args:
        folder: The folder that was given to `run` as `checkpoint`.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: As for `run`.
        **changes: Options of `run`. Those that fix the iterates cannot change. A checkpoint never
            loads code, so a `method`, `sampler`, `objective` or `metrics` of your own must be
            given again.

    Example:
        ```python
        mpigossip.run("ring:30", checkpoint="saved", max_iterations=100)
        result = mpigossip.resume("saved", tol=1e-6)
        ```
    """
    require_not_importing()
    with open_job(comm, changes) as world:
        return resume_on(Caller(world, changes, verbose, should_stop), folder)


def open_job(comm: Any, keywords: Keywords) -> AbstractContextManager[World]:
    if keywords.get("audit"):
        request_monitoring()
    return open_world(comm)
