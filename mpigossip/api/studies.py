"""The calls that measure or forecast several settings on one problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mpigossip.api.runs import open_job
from mpigossip.options.request import require_known
from mpigossip.options.user_code import require_not_importing
from mpigossip.problem.files import write_files
from mpigossip.results.study import Study
from mpigossip.studies import compare as comparing
from mpigossip.studies import sweep as sweeping
from mpigossip.studies.bench import Findings, Request
from mpigossip.support.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def sweep(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
    **options: Any,
) -> Study:
    """Measures one method over a range of τ. Every rank of `comm` must call it.

    Args:
        graph: As for `run`.
        values: As for `run`.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: When it returns true on any rank, the study ends with the finished trials.
        **options: Those of the `sweep` command. `tau` is a list, or a text such as "1-10", and
            `trials` is the number of runs at each τ.

    Example:
        ```python
        study = mpigossip.sweep("ring:12", tau=[1, 3], trials=2)
        print(study.to_dict()["cheapest"])
        ```
    """
    options = _given("sweep", options, graph, values)
    return conduct(sweeping.sweep, options, comm, verbose, should_stop)


def compare(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
    **options: Any,
) -> Study:
    """Measures several methods on one problem. Every rank of `comm` must call it.

    Args:
        graph: As for `run`.
        values: As for `run`.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: As for `sweep`.
        **options: Those of the `compare` command. `methods` is a list of names, of your own
            methods, or of dicts that have a `method` and its settings. `repeats` is the number of
            runs of each.

    Example:
        ```python
        methods = ["metropolis", "chebyshev", {"method": "choco", "compress": "sign"}]
        print(mpigossip.compare("ring:12", methods=methods, repeats=1).to_frame())
        ```
    """
    options = _given("compare", options, graph, values)
    return conduct(comparing.compare, options, comm, verbose, should_stop)


def predict(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    **options: Any,
) -> Study:
    """Forecasts the cost on ranks that you do not have. Rank 0 of `comm` does all the work.

    Args:
        graph: As for `run`.
        values: As for `run`.
        comm: As for `run`.
        verbose: As for `run`.
        **options: Those of the `predict` command. The network is a `calibration` file, or a
            `latency` in seconds and a `bandwidth` in bytes a second. `tau` is as for `sweep`, and
            `methods` as for `compare`.

    Example:
        ```python
        forecast = mpigossip.predict("ring:12", tau=[2], latency=1e-3, bandwidth=1e6)
        print(forecast.to_dict()["seconds_interval"])
        ```
    """

    def forecast(request: Request) -> Findings | None:
        def work() -> Findings:
            from mpigossip.studies.forecast.prediction import predict

            return Findings(*predict(request.options, request.world.of_this_rank(), verbose))

        return request.world.on_root(work)

    options = _given("predict", options, graph, values)
    return conduct(forecast, options, comm, verbose, None)


def _given(function: str, options: dict[str, Any], graph: object, values: object) -> dict[str, Any]:
    require_known(function, options)
    require_not_importing()
    given = options | {"graph": graph, "values": values}
    return {name: value for name, value in given.items() if value is not None}


def conduct(
    measure: Callable[[Request], Findings | None],
    options: dict[str, Any],
    comm: Any,
    verbose: bool,
    should_stop: Callable[[], bool] | None,
) -> Study:
    with open_job(comm, options) as world:
        findings = measure(Request(world, options, verbose, should_stop or (lambda: False)))
        study = world.share(findings.study if findings else None)
        try:
            world.on_root(
                lambda: (
                    findings and "out" in options and write_files(options["out"], findings.files)
                )
            )
        except InputError as error:  # a full disk must not cost the user the figures
            error.result = study
            raise
        return study
