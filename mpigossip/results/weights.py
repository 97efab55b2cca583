"""mixing.npz and probabilities.npz: sparse n×n matrices that scipy.sparse.load_npz opens."""

import numpy as np

from mpigossip.problem.files import Writer, npz_writer
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.mixing import diagonal
from mpigossip.problem.matrix import STORED_VERSION
from mpigossip.support.arrays import Array, Floats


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
