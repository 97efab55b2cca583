"""Python's arrays, graphs and tables in an .npz file, from which they come back with no pickle.

The file's `tree` is JSON. In it, a list begins with the name of a kind, and an array is the name of
another member of the file.
"""

import io
import json
from collections.abc import Collection, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from mpigossip.problem.objectives.regression import REGRESSIONS

_FORMAT = 1
_GRAPHS = ("Graph", "DiGraph", "MultiGraph", "MultiDiGraph")


def pack(value: object) -> bytes:
    """The file. Raises TypeError for what it cannot hold."""
    arrays: dict[str, Any] = {}

    def tree(item: Any) -> object:
        item = item.item() if isinstance(item, np.generic) else item
        if isinstance(item, str | int | float | None):
            return item
        if type(item) is np.ndarray and item.dtype.kind in "biufU":
            arrays[name := f"array_{len(arrays)}"] = item
            return ["array", name]
        kind, *parts = _take_apart(item)
        return [kind, *map(tree, parts)]

    text, file = json.dumps(tree(value)), io.BytesIO()
    np.savez(file, format=_FORMAT, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def _take_apart(item: Any) -> tuple[Any, ...]:
    """The name of its kind, and the arguments that `_MAKERS` has for that."""
    match item:
        case nx.Graph():
            kind = _GRAPHS[item.is_directed() + 2 * item.is_multigraph()]
            return "networkx", kind, item.graph, [*item.nodes(data=True)], [*item.edges(data=True)]
        case pd.RangeIndex():
            return "range", item.start, item.stop, item.step, item.name
        case pd.Index():
            return "index", item.tolist(), item.name
        case pd.Series():
            return "series", item.to_numpy(), item.index, item.name
        case pd.DataFrame():
            return (
                "frame",
                [cells.to_numpy() for _, cells in item.items()],
                item.index,
                item.columns,
            )
        case np.ma.MaskedArray():
            return "masked", item.data, np.ma.getmaskarray(item)
        case np.ndarray() if item.dtype == object:
            return "objects", item.ravel().tolist(), item.shape
        case _ if sparse.issparse(item):
            entries = item.tocoo()
            return "sparse", entries.data, entries.row, entries.col, entries.shape
        case _ if type(item) in REGRESSIONS.values():
            X = item.features[:, :-1] if item.intercept else item.features
            return "regression", item.name, X, item.targets, item.l2, item.split, item.intercept
        case _ if hasattr(item, "__array__") and np.asarray(item).dtype.kind in "biufU":
            return "same", np.asarray(item)
        case Mapping() if not isinstance(item, nx.reportviews.OutEdgeView):
            return "dict", *item.items()
        case Collection() if not isinstance(item, bytes | np.ndarray):
            return "tuple" if isinstance(item, tuple) else "list", *item
    raise TypeError(f"a {type(item).__name__} cannot be saved")


def unpack(arrays: Mapping[str, Any]) -> object:
    """Raises ValueError, TypeError or LookupError for a file that `pack` did not make."""
    if arrays["format"] != _FORMAT:
        raise ValueError("it has a later format")

    def value(tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        kind, *parts = tree
        return arrays[parts[0]] if kind == "array" else _MAKERS[kind](*map(value, parts))

    return value(json.loads(arrays["tree"].tobytes()))


def _networkx(kind: str, attributes: Any, nodes: Any, edges: Any) -> object:
    graph = getattr(nx, _GRAPHS[_GRAPHS.index(kind)])()
    graph.graph.update(attributes)
    graph.update(edges, nodes)
    return graph


_MAKERS: dict[str, Any] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "same": np.asarray,
    "masked": np.ma.MaskedArray,
    "objects": lambda items, shape: np.fromiter(items, object).reshape(shape),
    "range": lambda *ends: pd.RangeIndex(*ends[:3], name=ends[3]),
    "index": lambda labels, name: pd.Index(labels, name=name),
    "series": lambda cells, index, name: pd.Series(cells, index, name=name),
    "frame": lambda cells, index, names: pd.DataFrame(dict(enumerate(cells)), index).set_axis(
        names, axis=1
    ),
    "networkx": _networkx,
    "sparse": lambda entries, i, j, shape: sparse.coo_array((entries, (i, j)), shape),
    "regression": lambda name, *arguments: REGRESSIONS[name](*arguments),
}
