"""What is to be averaged, and over which graph. Only rank 0 has it, whole or as streams."""

import contextlib
import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mpigossip.options.table import AN_OBJECT, FILE, OPTIONS, Inputs
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.streaming import Streaming, normal_values
from mpigossip.support.arrays import Array, Floats, Indices, Offsets
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory
from mpigossip.support.streams import counting

# The initial values, their shards, a copy to roll back to, and the results on their way out.
COPIES_OF_VALUES = 6
INPUTS = tuple(row.name for row in fields(Inputs))


@dataclass(frozen=True, eq=False)
class Problem:
    graph: Graph
    initial: Floats  # n×D
    inputs: dict[str, str]  # what a checkpoint keeps of the options that it was made from
    weights: Floats | None = None  # of the nodes, in the average
    replay: tuple[Indices, Offsets] | None = None
    notes: list[str] = field(default_factory=list)
    # The mixing weights and edge probabilities found so far, by (option, value).
    edge_tables: dict[tuple[str, str], Floats] = field(default_factory=dict)
    host_share: float = 1  # of the values, that rank 0's host must hold

    @property
    def dim(self) -> int:
        return int(self.initial.shape[1])

    def given(self) -> dict[str, Any]:
        """The inputs that not every method takes, if this problem has them."""
        present = {"weights": self.weights, "replay": self.replay, "directed": self.graph.arcs}
        return {name: True for name, value in present.items() if value is not None}

    def mixing(self, name: str | None, source: Any = None, encoding: str | None = None) -> Floats:
        """The m×2 weights of the `mixing` option. `source` is the matrix, if it is an object."""
        name = name or "metropolis"
        if ("mixing", name) not in self.edge_tables:
            from mpigossip.problem.weights import load_mixing

            source = name if source is None else source
            self.edge_tables["mixing", name] = load_mixing(source, self.graph, encoding, self.notes)
        return self.edge_tables["mixing", name]

    def probabilities(self, name: str) -> Floats:
        """Of each edge, for a `sampler` that is "optimal" or a file."""
        if ("sampler", name) not in self.edge_tables:
            from mpigossip.problem.weights import load_probabilities

            self.edge_tables["sampler", name] = load_probabilities(name, self.graph)
        return self.edge_tables["sampler", name]


def default_graph(ranks: int) -> str:
    return f"ring:{ranks if ranks >= 3 else 30}"


def describe_inputs(options: Mapping[str, Any]) -> dict[str, str]:
    """Those that were given, as text: enough to tell a resume whether it was given the same."""
    described = {}
    for name in INPUTS:
        value = options.get(name)
        if value is None or value is False:
            continue
        is_path = isinstance(value, str | os.PathLike)
        described[name] = str(value) if is_path or isinstance(value, int | float) else AN_OBJECT
        if is_path and OPTIONS[name].kind is FILE and os.path.isfile(value):
            with contextlib.suppress(OSError):
                described[f"{name}.sha256"] = _file_digest(value)
    return described


def _file_digest(path: str | os.PathLike[str]) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def load_problem(
    options: Mapping[str, Any], seed: int, ranks: int, streaming: Streaming | None = None
) -> Problem:
    """`options` has the arguments of `mpigossip.run`, by name."""
    from mpigossip.problem.graph import connected_part, open_graph

    inputs = Inputs.of(options)
    streamed = streaming.graph(options) if streaming else None
    whole = streamed or open_graph(
        default_graph(ranks) if inputs.graph is None else inputs.graph,
        seed=seed,
        format=inputs.format,
        radius=inputs.radius,
        encoding=inputs.encoding,
        directed=inputs.directed,
    )
    graph, kept = (whole, None) if streamed else connected_part(whole, inputs.largest_component)
    notes = list(graph.notes)

    def node_table(name: str) -> Floats:
        table, more = _read_node_table(name, inputs, whole, kept)
        notes.extend(more)
        return table

    initial = _generated_values(inputs, graph, seed)
    initial = node_table("values") if initial is None else initial
    if inputs.dim not in (None, initial.shape[1]):
        raise InputError(
            f"{option('dim', inputs.dim)} sets the length of random values, but these values have "
            f"length {initial.shape[1]}; add {option('values', 'random')}, or leave it out"
        )
    weights = replay = None
    if inputs.weights is not None:
        weights = _checked_weights(node_table("weights"), graph)
    if inputs.replay is not None:
        from mpigossip.problem.replay import read_samples

        replay = read_samples(inputs.replay, graph)
    described = {"graph": default_graph(ranks), "values": "index"}
    described = described | describe_inputs(options) if options.get("checkpoint") else {}
    share = streaming.host_share if streaming and streamed else 1
    problem = Problem(graph, initial, described, weights, replay, notes, host_share=share)
    if (matrix := options.get("mixing")) is not None and (
        not isinstance(matrix, str) or inputs.encoding
    ):
        problem.mixing(OPTIONS["mixing"].kind.check("mixing", matrix), matrix, inputs.encoding)
    return problem


def _generated_values(inputs: Inputs, graph: Graph, seed: int) -> Any:
    name, nodes = "index" if inputs.values is None else inputs.values, graph.size
    if not isinstance(name, str) or name not in ("index", "random"):
        return None
    dim = 1 if name == "index" else inputs.dim or 1
    values = counting(nodes, np.float64, 1) if name == "index" else normal_values(nodes, dim, seed)
    if graph.is_streamed:
        return values
    what = f"{nodes:,} vectors of {dim:,} values"
    require_memory(COPIES_OF_VALUES * 8 * nodes * dim, what, f"lower {option('dim')}")
    return values[:]


def _read_node_table(
    name: str, inputs: Inputs, whole: Graph, kept: Array | None
) -> tuple[Floats, tuple[str, ...]]:
    from mpigossip.problem.readers.values import read_value_object, read_values

    source = getattr(inputs, name)
    if not isinstance(source, str | os.PathLike):
        return read_value_object(source, whole, kept=kept, option=name)
    return read_values(
        source, whole, kept=kept, layout=inputs.values_layout, encoding=inputs.encoding, option=name
    )


def _checked_weights(table: Floats, graph: Graph) -> Floats:
    if table.shape[1] != 1:
        raise InputError(
            f"{option('weights')} has {table.shape[1]} numbers for each node; give it one"
        )
    weights = table[:, 0]
    lightest = weights.argmin()
    if not weights[lightest] > 1e-100 * weights.max():
        raise InputError(
            f"{option('weights')} gives node {graph.node_labels()[lightest]} the weight "
            f"{weights[lightest]:g}; every weight must be positive, and at least 1e-100 of "
            "the largest"
        )
    return weights
