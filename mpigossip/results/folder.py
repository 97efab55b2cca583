"""The files of a run's --out folder."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from mpigossip.options.table import Settings, plot_names
from mpigossip.problem.files import (
    UNFINISHED,
    Writer,
    atomic,
    claim_folder,
    csv_writer,
    json_writer,
    npz_writer,
    remove_partial,
    write_files,
)
from mpigossip.problem.graphs.labels import pack_labels
from mpigossip.problem.problem import Problem
from mpigossip.results.result import FORMAT, Result
from mpigossip.results.samples import write_samples
from mpigossip.results.timeline import timeline_writer
from mpigossip.results.weights import mixing_writer, probabilities_writer
from mpigossip.support.arrays import Array

NAMES = (
    "result.json",
    "values.csv",
    "trace.csv",
    "metrics.csv",
    "state.npz",
    "samples.npz",
    "mixing.npz",
    "probabilities.npz",
    "ranks.csv",
    "traffic.csv",
    "timeline.json",
    "envelope.csv",
    *plot_names("error", "cost", "traffic", "timeline"),
)
# A description may well be called links.csv too, so only a run with links claims these.
_LINK_NAMES = ("links.csv", *plot_names("links"))


def claim_run_folder(folder: str, has_links: bool) -> None:
    claim_folder(folder, NAMES + _LINK_NAMES * has_links, "out")


def clear_unfinished(folder: str, settings: Settings) -> bool:
    """Removes the files that the checkpointed run died in writing, as its resume writes them."""
    try:
        marker = json.loads(Path(folder, UNFINISHED).read_bytes())
        if any(marker[key] != value for key, value in _owner(settings).items()):
            return False
        remove_partial(folder)
        for name in (*NAMES, UNFINISHED):
            Path(folder, name).unlink(missing_ok=True)
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return True


def _owner(settings: Settings) -> dict[str, object]:
    """How a resumed run knows a folder that it had begun to write."""
    return {"out": settings.out, "checkpoint": settings.checkpoint}


def save_run(
    folder: str,
    result: Result,
    problem: Problem | None,
    settings: Settings,
    factory: Callable[[], Any] | None,
) -> None:
    """`factory` makes the run's sampler, if its samples are to be recorded.

    `problem` is None on a rank that has outlived rank 0.
    """
    assert result.nodes is not None and result.values is not None
    assert result.trace and result.per_rank and result.traffic
    summary = result.to_dict()
    arrays = {
        "format": np.array(FORMAT),
        **pack_labels("nodes", result.nodes),
        **{name: getattr(result, name) for name in ("edges", "initial", "values", "duals")},
        "weights": problem and problem.weights,
    }
    state = {name: array for name, array in arrays.items() if array is not None}
    writers: dict[str, Writer] = {
        "state.npz": npz_writer(state),
        "values.csv": partial(_write_values, labels=result.nodes, values=result.values),
        "trace.csv": csv_writer(result.trace),
        "ranks.csv": csv_writer(result.per_rank),
        "traffic.csv": csv_writer(result.traffic),
    }
    if result.metrics:
        writers["metrics.csv"] = csv_writer(result.metrics)
    if result.links:
        writers["links.csv"] = csv_writer(result.links)
    if result.timeline is not None:
        writers["timeline.json"] = timeline_writer(result.timeline, summary["timeline_cut_ranks"])
    if problem is not None:
        for (name, _), table in problem.edge_tables.items():
            if name == "mixing":
                writers["mixing.npz"] = mixing_writer(problem.graph, table)
            else:
                writers["probabilities.npz"] = probabilities_writer(problem.graph, table)
    writers["result.json"] = json_writer(summary)  # last, so that it stands for all the others
    # These can be made again from the seed, so the result does not wait for them.
    extras: dict[str, Writer] = {}
    if problem is not None and factory is not None:
        extras["samples.npz"] = partial(
            write_samples, factory=factory, iterations=result.iterations, graph=problem.graph
        )
    if settings.plot:
        extras |= _plots(result, problem, settings)
    write_files(folder, writers, extras, _owner(settings))


def _plots(result: Result, problem: Problem | None, settings: Settings) -> dict[str, Writer]:
    from mpigossip.results.plots.canvas import plot_files
    from mpigossip.results.plots.errors import envelope
    from mpigossip.results.plots.run import run_plots
    from mpigossip.results.reports.study import caption
    from mpigossip.theory.affordable import affordable_rates

    run, trace = result.to_dict(), result.trace
    assert trace and result.traffic

    @cache
    def find_gap() -> float | str:
        rates, missing = (
            affordable_rates(problem, [settings]) if problem else ([], "rank 0 was lost")
        )
        return missing or rates[0].gap

    def write_envelope(path: Path) -> None:
        if not isinstance(gap := find_gap(), str):
            csv_writer(
                {"iteration": trace["iteration"], "bound": envelope(trace["iteration"], gap)}
            )(path)

    plots = run_plots(result._summary, trace, result.traffic, result.timeline, find_gap)
    if result._timing:
        from mpigossip.results.plots.links import links_plot

        plots = {"links": links_plot(result._timing)} | plots
    return plot_files(caption(run), plots, settings.plot_format) | {"envelope.csv": write_envelope}


def _write_values(path: Path, labels: Array, values: Array) -> None:
    from mpigossip.problem.readers.values_csv import write_values

    with atomic(path) as stream:
        write_values(stream, labels, values)  # type: ignore[arg-type]
