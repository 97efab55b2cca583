"""The files of a run's --out folder."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.exchange.tracing import RankTimeline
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
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.labels import pack_labels
from mpigossip.problem.graphs.mixing import diagonal
from mpigossip.problem.matrix import STORED_VERSION
from mpigossip.problem.problem import Problem
from mpigossip.problem.replay import fingerprint
from mpigossip.results.cost import PARTS
from mpigossip.results.result import FORMAT, Result
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import option
from mpigossip.support.memory import require_memory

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
    from mpigossip.results.figures import envelope, plot_files
    from mpigossip.results.run_plots import run_plots
    from mpigossip.results.study_report import caption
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
        from mpigossip.results.run_plots import links_plot

        plots = {"links": links_plot(result._timing)} | plots
    return plot_files(caption(run), plots, settings.plot_format) | {"envelope.csv": write_envelope}


def _write_values(path: Path, labels: Array, values: Array) -> None:
    from mpigossip.problem.files import write_values

    with atomic(path) as stream:
        write_values(stream, labels, values)


_EDGES_AT_ONCE = 2**22


def require_record_fits(iterations: int, most: int) -> None:
    require_memory(
        iterations * (8 * most + 24),
        f"a record of {iterations:,} iterations",
        f"leave out {option('record')}, as the seed alone fixes the samples",
    )


def write_samples(
    path: Path, factory: Callable[[], core.Sampler], iterations: int, graph: Graph
) -> None:
    """The samples are drawn again here, so recording costs the measured loop nothing."""
    sampler = factory()
    require_record_fits(iterations, sampler.max_edges if sampler.fixed_size else 1)
    step = max(1, _EDGES_AT_ONCE // max(1, sampler.max_edges))
    ids, sizes = [np.empty(0, np.int32)], [np.zeros(1, np.int64)]
    for first in range(0, iterations, step):
        drawn, offsets = sampler.draw(first, min(step, iterations - first))
        ids.append(drawn.copy())
        sizes.append(np.diff(offsets))
    arrays: dict[str, Array] = {
        "format": np.array(FORMAT),
        "graph_checksum": np.array(fingerprint(graph)),
        "edges": np.concatenate(ids),
        "offsets": np.cumsum(np.concatenate(sizes)),
    }
    npz_writer(arrays)(path)


def mixing_writer(graph: Graph, weights: Floats) -> Writer:
    """Writes the whole of W, with its diagonal."""
    nodes = np.arange(graph.size)
    rows, columns = np.r_[graph.edges.ravel(), nodes], np.r_[graph.edges[:, ::-1].ravel(), nodes]
    entries = np.r_[weights.ravel(), diagonal(graph, weights)]
    return _matrix_writer("mixing", graph, rows, columns, entries)


def probabilities_writer(graph: Graph, probabilities: Floats) -> Writer:
    """Writes each edge's probability once, above the diagonal."""
    rows, columns = graph.edges.T
    return _matrix_writer("probabilities", graph, rows, columns, probabilities)


def _matrix_writer(
    content: str, graph: Graph, rows: Array, columns: Array, entries: Floats
) -> Writer:
    order = np.lexsort((columns, rows))
    return npz_writer(
        {
            # scipy keeps its layout under `format`, so the version needs another name.
            "format": np.array(b"csr"),
            "format_version": np.array(STORED_VERSION),
            "content": np.array(content),
            "_is_array": np.array(True),
            "shape": np.array([graph.size, graph.size]),
            "data": entries[order],
            "indices": columns[order],
            "indptr": np.searchsorted(rows[order], np.arange(graph.size + 1)),
        }
    )


_NAMES = np.array(PARTS)


def timeline_table(tracks: dict[int, RankTimeline]) -> dict[str, Array]:
    """A row for each event. The seconds count from the first one's start."""
    events = np.concatenate([track.events for track in tracks.values()])
    origin = events[:, 1].min() if len(events) else 0
    return {
        "rank": np.repeat(list(tracks), [len(track.events) for track in tracks.values()]),
        "phase": _NAMES[events[:, 0].astype(int)],
        "start": events[:, 1] - origin,
        "seconds": events[:, 2] - events[:, 1],
    }


def timeline_writer(table: dict[str, Array], cut_ranks: list[int]) -> Writer:
    def write(path: Path) -> None:
        # A duration that was rounded by itself could reach into the next event.
        starts = np.round(1e9 * table["start"])
        ends = np.round(1e9 * (table["start"] + table["seconds"]))
        micro = (starts / 1e3).tolist(), ((ends - starts) / 1e3).tolist()
        names = [
            {"name": "process_name", "ph": "M", "pid": rank, "args": {"name": f"rank {rank}"}}
            for rank in np.unique(table["rank"]).tolist()
        ]
        events = [
            {"name": phase, "ph": "X", "pid": rank, "tid": 0, "ts": start, "dur": duration}
            for rank, phase, start, duration in zip(
                table["rank"].tolist(), table["phase"].tolist(), *micro, strict=True
            )
        ]
        whole = {"format": FORMAT, "cut": bool(cut_ranks), "cut_ranks": cut_ranks}
        with atomic(path) as stream:
            stream.write(json.dumps(whole | {"traceEvents": names + events}, separators=(",", ":")))

    return write


def read_timeline(path: Path) -> dict[str, Array]:
    events = [event for event in json.loads(path.read_bytes())["traceEvents"] if event["ph"] == "X"]
    rank, phase, start, duration = (
        np.array([event[key] for event in events]) for key in ("pid", "name", "ts", "dur")
    )
    return {"rank": rank, "phase": phase, "start": start / 1e6, "seconds": duration / 1e6}
