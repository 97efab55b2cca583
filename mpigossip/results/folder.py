"""The files of a run's --out folder."""

import json
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from mpigossip.options.table import Settings, plot_names
from mpigossip.problem import files
from mpigossip.problem.files import UNFINISHED, atomic, csv_writer, npz_writer
from mpigossip.problem.goal import fingerprint
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.labels import pack_labels
from mpigossip.problem.graphs.mixing import diagonal
from mpigossip.problem.matrix import STORED_VERSION
from mpigossip.results.result import FORMAT
from mpigossip.support.arrays import Array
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
_EDGES_AT_ONCE = 2**22  # that are drawn for samples.npz
# A description may well be called links.csv too, so only a run with links claims these.
_LINK_NAMES = ("links.csv", *plot_names("links"))


def claim_run_folder(folder: str, has_links: bool) -> None:
    files.claim_folder(folder, NAMES + _LINK_NAMES if has_links else NAMES, "out")


def clear_unfinished(folder: str, settings: Settings) -> bool:
    """Removes the files that this checkpointed run was writing when it died.

    The resumed run writes them again. Returns whether the folder was this run's, and was cleared.
    """
    try:
        marker = json.loads(Path(folder, UNFINISHED).read_bytes())
        if any(marker[key] != value for key, value in _owner(settings).items()):
            return False
        files.remove_partial(folder)
        for name in (*NAMES, UNFINISHED):
            Path(folder, name).unlink(missing_ok=True)
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return True


def _owner(settings: Settings) -> dict[str, object]:
    """How a resumed run knows a folder that it had begun to write."""
    return {"out": settings.out, "checkpoint": settings.checkpoint}


def save_run(folder: str, result: Any, problem: Any, settings: Settings, factory: Any) -> None:
    """Writes a `Result`.

    `problem` is None on a rank that has outlived rank 0. `factory` makes the run's sampler, if its
    samples are to be recorded.
    """
    arrays = {
        "format": np.array(FORMAT),
        **pack_labels("nodes", result.nodes),
        **{name: getattr(result, name) for name in ("edges", "initial", "values", "duals")},
        "weights": problem and problem.weights,
    }
    writers: dict[str, files.Writer] = {
        "state.npz": npz_writer(
            {name: arrays[name] for name in arrays if arrays[name] is not None}
        ),
        "values.csv": partial(_write_values, result),
        "ranks.csv": csv_writer(result.per_rank),
    }
    for name in ("trace", "traffic", "metrics", "links"):
        if table := getattr(result, name):
            writers[f"{name}.csv"] = csv_writer(table)
    if result.timeline:
        cut_ranks = result._summary["timeline_cut_ranks"]
        writers["timeline.json"] = partial(write_timeline, result.timeline, cut_ranks)
    for (name, _), table in problem.edge_tables.items() if problem else ():
        content = "mixing" if name == "mixing" else "probabilities"
        writers[f"{content}.npz"] = matrix_writer(content, problem.graph, table)
    writers["result.json"] = files.json_writer(
        result._summary
    )  # last, so that it stands for the others
    # These can be made again from the seed, so the result does not wait for them.
    extras = {}
    if problem and factory:
        extras["samples.npz"] = partial(_write_samples, factory, result.iterations, problem.graph)
    if settings.plot:
        extras |= _plots(result, problem, settings)
    files.write_files(folder, writers, extras, _owner(settings))


def _plots(result: Any, problem: Any, settings: Settings) -> Any:
    """The writers of the figures, and of the envelope's data."""
    from mpigossip.results.figures import envelope, plot_files
    from mpigossip.results.run_plots import run_plots
    from mpigossip.theory.rates import affordable_rates

    @cache
    def find_gap() -> float | str:
        """The gap 1 − ρ, or a text that says why there is none."""
        if not problem:
            return "rank 0 was lost"
        rates, missing = affordable_rates(problem, [settings])
        return missing or rates[0].gap

    def write_envelope(path: Path) -> None:
        iterations, gap = result.trace["iteration"], find_gap()
        if not isinstance(gap, str):
            csv_writer({"iteration": iterations, "bound": envelope(iterations, gap)})(path)

    figures = plot_files(result._summary, run_plots(result, find_gap), settings.plot_format)
    return figures | {"envelope.csv": write_envelope}


def _write_values(result: Any, path: Path) -> None:
    with atomic(path) as stream:
        files.write_values(stream, result.nodes, result.values)


def require_record_fits(iterations: int, most: int) -> None:
    """Refuses a record that would not fit in memory, with up to `most` edges in an iteration."""
    require_memory(
        iterations * (8 * most + 24),
        f"a record of {iterations:,} iterations",
        f"leave out {option('record')}, as the seed alone fixes the samples",
    )


def _write_samples(factory: Any, iterations: int, graph: Graph, path: Path) -> None:
    """The edges of every iteration. They are drawn again here, so the loop pays nothing."""
    sampler = factory()
    require_record_fits(iterations, sampler.max_edges if sampler.fixed_size else 1)
    step = max(1, _EDGES_AT_ONCE // max(1, sampler.max_edges))
    edges, sizes = [np.empty(0, np.int32)], [np.zeros(1, np.int64)]
    for first in range(0, iterations, step):
        drawn, offsets = sampler.draw(first, min(step, iterations - first))
        edges.append(drawn.copy())
        sizes.append(np.diff(offsets))
    arrays = {
        "format": np.array(FORMAT),
        "graph_checksum": np.array(fingerprint(graph)),
        "edges": np.concatenate(edges),
        "offsets": np.cumsum(np.concatenate(sizes)),
    }
    npz_writer(arrays)(path)


def matrix_writer(content: str, graph: Graph, table: Array) -> Any:
    """The writer of a sparse n×n matrix that scipy.sparse.load_npz opens, from a row per edge.

    With the `content` "mixing" it is the whole of W. With "probabilities" it has each edge's once,
    above the diagonal.
    """
    places, entries = graph.edges, table
    if content == "mixing":
        # The places are each edge in both directions, and then the diagonal.
        loops = np.arange(graph.size).repeat(2).reshape(-1, 2)
        places = np.r_[np.c_[places, places[:, ::-1]].reshape(-1, 2), loops]
        entries = np.r_[table.ravel(), diagonal(graph, table)]
    rows, columns = places.T
    order = np.lexsort((columns, rows))
    arrays = {
        "format": b"csr",  # scipy keeps its layout under this name, so the version needs another
        "format_version": STORED_VERSION,
        "content": content,
        "_is_array": True,
        "shape": [graph.size, graph.size],
        "data": entries[order],
        "indices": columns[order],
        "indptr": np.searchsorted(rows[order], np.arange(graph.size + 1)),
    }
    return npz_writer(arrays)


def write_timeline(table: dict[str, Array], cut_ranks: list[int], path: Path) -> None:
    """Writes the timeline in the Chrome trace format, which Perfetto opens.

    Its times are microseconds. An event of the kind "M" names a rank, and one of the kind "X" is an
    interval. `cut_ranks` are those whose timeline reached its size limit.
    """
    # A duration that was rounded by itself could reach into the next event.
    starts, ends = np.round(1e9 * np.array([table["start"], table["start"] + table["seconds"]]))
    columns = table["rank"], table["phase"], starts / 1e3, (ends - starts) / 1e3
    events = [
        {"name": "process_name", "ph": "M", "pid": rank, "args": {"name": f"rank {rank}"}}
        for rank in np.unique(table["rank"]).tolist()
    ]
    for rank, phase, start, duration in zip(*map(np.ndarray.tolist, columns), strict=True):
        events.append(
            {"name": phase, "ph": "X", "pid": rank, "tid": 0, "ts": start, "dur": duration}
        )
    whole = {
        "format": FORMAT,
        "cut": bool(cut_ranks),
        "cut_ranks": cut_ranks,
        "traceEvents": events,
    }
    with atomic(path) as stream:
        stream.write(json.dumps(whole, separators=(",", ":")))
