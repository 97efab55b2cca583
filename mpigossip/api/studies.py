"""The calls that measure or forecast several settings on one problem."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mpigossip.api.runs import open_job
from mpigossip.options.request import require_known
from mpigossip.options.user_code import require_not_importing
from mpigossip.results.study import Study
from mpigossip.studies.measurement import Call
from mpigossip.studies.run_study import conduct, deliver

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
    return measure("sweep", comm, verbose, should_stop, graph=graph, values=values, **options)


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
            runs of each. `vary` and `tune` map keys to lists, as in `vary={"n": [20, 80]}`.
            `by="max:NAME"` ranks and tunes by a metric for which more is better.

    Example:
        ```python
        methods = ["metropolis", "chebyshev", {"method": "choco", "compress": "sign"}]
        print(mpigossip.compare("ring:12", methods=methods, repeats=1).to_frame())
        ```
    """
    return measure("compare", comm, verbose, should_stop, graph=graph, values=values, **options)


def study(
    file: str | os.PathLike[str],
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
    **options: Any,
) -> Study:
    """Runs the comparison or the sweep that a file describes. Every rank of `comm` must call it.

    Args:
        file: The study.toml that `out` wrote, or one of your own.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: As for `sweep`.
        **options: Those of the `study` command, such as `out` and `spread`. `allow` lists the files
            whose code the study may run.

    Example:
        ```python
        mpigossip.compare("ring:12", methods=["metropolis"], out="first")
        print(mpigossip.study("first/study.toml").to_frame())
        ```
    """
    return measure("study", comm, verbose, should_stop, file=file, **options)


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
        **options: Those of the `predict` command. The network is `links`, a `calibration` file, or
            a `latency` in seconds and a `bandwidth` in bytes a second. `tau` is as for `sweep`, and
            `methods` as for `compare`.

    Example:
        ```python
        forecast = mpigossip.predict("ring:12", tau=[2], latency=1e-3, bandwidth=1e6)
        print(forecast.to_dict()["seconds_interval"])
        ```
    """
    given = _given("predict", options | {"graph": graph, "values": values})

    def forecast() -> Any:
        from mpigossip.studies.forecast.prediction import predict

        return *predict(given, world.of_this_rank(), verbose), {}

    with open_job(comm, given) as world:
        return deliver(world, world.on_root(forecast), given.get("out"))


def _given(command: str, options: Any) -> Any:
    """The options that have a value. A misspelt one is refused."""
    require_known(command, options)
    require_not_importing()
    return {name: value for name, value in options.items() if value is not None}


def measure(command: str, comm: Any, verbose: bool, should_stop: Any, **options: Any) -> Study:
    """Any command that runs trials. Among the options of `study` is its `file`."""
    file = options.pop("file") if command == "study" else None
    given = _given(command, options)
    with open_job(comm, given) as world:
        return conduct(Call(command, world, given, verbose, should_stop or (lambda: False)), file)
