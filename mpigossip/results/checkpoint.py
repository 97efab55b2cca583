"""A whole run in one file, in no rank's terms, so that any number of ranks can resume it.

The state is stored in the units of engine/units.py, and the samples still to come follow from
the seed. Both are part of the format.
"""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mpigossip.exchange.meter import BYTES, MESSAGES
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.files import claim_folder, npz_writer, read_npz
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.labels import pack_labels, unpack_labels
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Array, Floats, Summary, blocks, whole
from mpigossip.support.errors import InputError, option, resume_command

FORMAT = 3
NAME = "checkpoint.npz"
_OLDER_STATE: Summary = {"kept": [], "views": [], "arguments": None}  # where a file lacks these
_CURE = "restore it from a copy, or start the run again in a new checkpoint folder"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that is needed to resume a run after `iteration` iterations."""

    problem: Problem
    settings: Settings
    iteration: int
    # The method's state has four keys. `arrays` has its arrays for the whole graph, named as by
    # `MethodState.by_rows`. `kept` lists the entries that are still the arrays that `start` made,
    # and `views` describes those that share memory. `arguments` are those of the method's
    # constructor.
    state: Summary
    monitor: Summary
    totals: dict[str, Array]
    trace: Floats
    trace_stride: int
    observations: list[Summary] = field(default_factory=list)  # the rows of the metrics so far
    checksum: str | None = None  # of the file that it was read from
    # The options that were a user's own code, each with its FILE.py:NAME if it had one.
    own_code: dict[str, str | None] = field(default_factory=dict)
    objective: dict[str, Array] = field(default_factory=dict)  # the arrays of its data, as read


def claim_checkpoint_folder(folder: str, resumed: bool) -> None:
    cure = f"continue it with {resume_command(folder)}, or "
    claim_folder(folder, [] if resumed else [NAME], "checkpoint", cure)


def _digest(arrays: dict[str, Array]) -> str:
    """A SHA-256 checksum of the arrays' names, types, shapes and contents."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        array = arrays[name]
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        for block in blocks(array):
            digest.update(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _require_own(path: Path, checksum: str | None) -> None:
    """Refuses to replace a checkpoint that this job neither read nor wrote.

    Unlike a lock, this works on every file system, and a dead job leaves nothing stale.
    """
    try:
        with np.load(path) as archive:
            found = str(archive["sha256"])
    except Exception:  # there is none, or none worth keeping
        return
    if found != checksum:
        raise InputError(
            f"another job has saved to {path.parent}, and its checkpoint is left as it is; give "
            f"each job a {option('checkpoint')} folder of its own"
        )


def write_checkpoint(checkpoint: Checkpoint, replaces: str | None) -> str:
    """Writes the checkpoint, and returns its checksum.

    `replaces` is the checksum of the one that this job last read or wrote, if there was one.
    """
    problem, graph = checkpoint.problem, checkpoint.problem.graph
    folder, state, target = str(checkpoint.settings.checkpoint), checkpoint.state, problem.target
    objective = problem.objective.stored() if problem.objective else {}
    header = {
        "graph": graph.name,
        "inputs": problem.inputs,
        "settings": checkpoint.settings.select("stored"),
        "own_code": {
            name: code.spec
            for name, code in vars(checkpoint.settings).items()
            if isinstance(code, UserCode)
        },
        "edge_tables": list(problem.edge_tables),
        "iteration": checkpoint.iteration,
        "monitor": checkpoint.monitor,
        "trace_stride": checkpoint.trace_stride,
        "observations": checkpoint.observations,
        # A user's names may be anything, so the arrays go by their places in this list.
        "state": state | {"arrays": list(state["arrays"])},
    }
    replay_edges, replay_offsets = problem.replay or (None, None)
    parts = {
        "format": np.array(FORMAT),
        "header": np.array(json.dumps(header)),
        "edges": graph.edges,
        **pack_labels("labels", graph.labels),
        "arcs": graph.arcs,
        "edge_weights": graph.weights,
        "initial": problem.initial,
        "weights": problem.weights,
        "replay_edges": replay_edges,
        "replay_offsets": replay_offsets,
        "trace": checkpoint.trace,
        **{f"table.{i}": table for i, table in enumerate(problem.edge_tables.values())},
        "target": None if target is None else np.array(target),
        "counted": problem.counted,
        **{f"objective.{name}": array for name, array in objective.items()},
        **{f"state.{i}": array for i, array in enumerate(state["arrays"].values())},
        **{f"totals.{name}": np.asarray(total) for name, total in checkpoint.totals.items()},
    }
    arrays = {name: array for name, array in parts.items() if array is not None}
    path, checksum = Path(folder, NAME), _digest(arrays)
    _require_own(path, replaces)
    try:
        npz_writer({**arrays, "sha256": np.array(checksum)})(path)
    except InputError as error:
        if not path.exists():
            raise
        raise InputError(
            f"{error}. The last good checkpoint is intact: continue with {resume_command(folder)}"
        ) from None
    return checksum


def read_checkpoint(
    folder: str, streamed_graph: Callable[[Keywords], Graph | None] | None = None
) -> Checkpoint:
    """Reads and checks the folder's checkpoint, and brings an older format up to date.

    `streamed_graph` is called with the stored options. If it returns a graph, that is used in place
    of the stored one, and the large arrays stay on disk.
    """
    path = Path(folder, NAME)
    if not os.path.exists(path):
        raise InputError(
            f"{resume_command(folder)} holds no {NAME}; name the folder that was given to "
            f"{option('checkpoint')}"
        )
    arrays = read_npz(path, "the checkpoint", _CURE, streamed=streamed_graph is not None)
    version = arrays.get("format", np.array(FORMAT)).tolist()
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"the checkpoint {path} has format {arrays['format']}, and this mpigossip reads "
            f"formats 1 to {FORMAT}; upgrade mpigossip"
        )
    if (checksum := str(arrays.pop("sha256", ""))) != _digest(arrays):
        raise InputError(f"the checkpoint {path} is corrupted: its checksum is wrong; {_CURE}")

    def family(prefix: str) -> dict[str, Array]:
        """The arrays whose names begin with the prefix, by the rest of their names."""
        return {
            name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)
        }

    def numbered(prefix: str, keys: Any) -> Any:
        """The arrays prefix.0, prefix.1 and so on, by the keys that they were stored for."""
        return {key: arrays[f"{prefix}.{place}"] for place, key in enumerate(keys)}

    header = json.loads(str(arrays["header"]))
    streamed = streamed_graph(header["inputs"] | header["settings"]) if streamed_graph else None
    if not streamed:
        arrays = {name: whole(array) for name, array in arrays.items()}
    initial = arrays["initial"]
    if version == 1:
        _migrate_from_1(header, arrays)
    if version <= 2:
        _migrate_from_2(header, arrays)
    graph = streamed or Graph(
        header["graph"],
        len(initial),
        arrays["edges"],
        unpack_labels("labels", arrays),
        arrays.get("edge_weights"),
        arcs=arrays.get("arcs"),
    )
    target = arrays.get("target")
    problem = Problem(
        graph,
        initial,
        header["inputs"],
        weights=arrays.get("weights"),
        replay=(arrays["replay_edges"], arrays["replay_offsets"]) if family("replay_") else None,
        edge_tables=numbered("table", map(tuple, header["edge_tables"])),
        # An array with no axes holds a word, such as "agreement".
        target=str(target) if target is not None and not target.ndim else target,
        counted=arrays.get("counted"),
    )
    return Checkpoint(
        problem,
        Settings(**header["settings"]),
        header["iteration"],
        state=_OLDER_STATE
        | header["state"]
        | {"arrays": numbered("state", header["state"]["arrays"])},
        monitor=header["monitor"],
        totals=family("totals."),
        trace=whole(arrays["trace"]),
        trace_stride=header["trace_stride"],
        observations=header["observations"],
        checksum=checksum,
        own_code=header["own_code"],
        objective=family("objective."),
    )


def _migrate_from_1(header: Summary, arrays: dict[str, Array]) -> None:
    """Format 1 had another name for the estimate, and kept the step sizes apart."""
    arrays["state.node_x"] = arrays.pop("state.node_values")
    header["settings"]["params"] = header.pop("parameters") or None
    header |= {"own_code": {}, "edge_tables": []}
    # Those jobs counted nothing inside collectives, no sleep, and no traffic between nodes.
    least = arrays["totals.counts"][:, [MESSAGES, BYTES]]
    arrays["totals.wire"] = np.hstack((least, 0 * least))
    arrays["totals.unaudited_jobs"] = np.array(1)
    arrays["totals.node_traffic"] = np.full(2, np.nan)
    arrays["totals.seconds"] = np.pad(arrays["totals.seconds"], ((0, 0), (0, 1)))


def _migrate_from_2(header: Summary, arrays: dict[str, Array]) -> None:
    """Format 2 named the state's arrays, and knew the nodes' bytes only at the end of the trace."""
    names = [name.removeprefix("state.") for name in arrays if name.startswith("state.")]
    arrays |= {f"state.{i}": arrays.pop(f"state.{name}") for i, name in enumerate(names)}
    header |= {"state": {"arrays": names}, "observations": []}
    trace = whole(arrays["trace"])
    node_bytes = np.full(len(trace), np.nan)
    node_bytes[-1] = whole(arrays["totals.node_traffic"])[1]
    arrays["trace"] = np.column_stack((trace, node_bytes))
