"""Python's arrays, graphs and tables in an .npz file, from which they come back with no pickle.

The file's `tree` is JSON. In it, a list begins with the name of a kind, and an array is the name of
another member of the file.
"""

import json
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from mpigossip.support.arrays import Array

_FORMAT = 1
_REGRESSION = "mpigossip.problem.objectives.regression"
_GRAPHS = ("Graph", "DiGraph", "MultiGraph", "MultiDiGraph")


def pack(value: object) -> dict[str, Array]:
    """Raises TypeError for what it cannot hold."""
    arrays: dict[str, Array] = {}

    def tree(item: object) -> object:
        item = item.item() if isinstance(item, np.generic) else item
        if item is None or isinstance(item, str | int | float):
            return item
        if type(item) is np.ndarray and item.dtype.kind in "biufU":
            arrays[name := f"array_{len(arrays)}"] = item
            return ["array", name]
        kind, parts = _take_apart(item)
        return [kind, *map(tree, parts)]

    text = json.dumps(tree(value))
    return {"format": np.array(_FORMAT), "tree": np.frombuffer(text.encode(), np.uint8), **arrays}


def _is_a(item: object, module: str, name: str) -> bool:
    """An object's own module has been imported, so no other needs to be."""
    return isinstance(item, getattr(sys.modules.get(module), name, ()))


def _take_apart(item: Any) -> tuple[str, Collection[object]]:
    if _is_a(item, "networkx", "Graph"):
        kind = _GRAPHS[item.is_directed() + 2 * item.is_multigraph()]
        nodes, edges = list(item.nodes(data=True)), list(item.edges(data=True))
        return "networkx", (kind, item.graph, nodes, edges)
    if _is_a(item, "scipy.sparse", "sparray") or _is_a(item, "scipy.sparse", "spmatrix"):
        entries = item.tocoo()
        return "sparse", (entries.data, entries.row, entries.col, entries.shape)
    if _is_a(item, "pandas", "RangeIndex"):
        return "range", (item.start, item.stop, item.step, item.name)
    if _is_a(item, "pandas", "Index"):
        return "index", (item.tolist(), item.name)
    if _is_a(item, "pandas", "Series"):
        return "series", (item.to_numpy(), item.index, item.name)
    if _is_a(item, "pandas", "DataFrame"):
        columns = [column.to_numpy() for _, column in item.items()]
        return "frame", (columns, item.index, item.columns)
    if type(item) in getattr(sys.modules.get(_REGRESSION), "REGRESSIONS", {}).values():
        features = item.features[:, :-1] if item.intercept else item.features
        return "regression", (
            item.name,
            features,
            item.targets,
            item.l2,
            item.split,
            item.intercept,
        )
    if isinstance(item, np.ndarray) and item.dtype == object:
        return "objects", (item.ravel().tolist(), item.shape)
    if hasattr(item, "__array__") and (array := np.asarray(item)).dtype.kind in "biufU":
        return "same", (array,)
    if isinstance(item, Mapping) and not _is_a(item, "networkx.classes.reportviews", "OutEdgeView"):
        return "dict", list(item.items())
    if isinstance(item, Collection) and not isinstance(item, bytes | np.ndarray):
        return "tuple" if isinstance(item, tuple) else "list", item
    raise TypeError(f"a {type(item).__name__} cannot be saved")


def unpack(arrays: Mapping[str, Array]) -> object:
    """Raises ValueError, TypeError or LookupError for a file that `pack` did not make."""
    if arrays["format"] != _FORMAT:
        raise ValueError("it has a later format")

    def value(tree: Any) -> object:
        if not isinstance(tree, list):
            return tree
        kind, *parts = tree
        return arrays[parts[0]] if kind == "array" else _put_together(kind)(*map(value, parts))

    return value(json.loads(arrays["tree"].tobytes()))


def _put_together(kind: str) -> Callable[..., object]:
    if kind in ("range", "index", "series", "frame"):
        import pandas as pd

    makers: dict[str, Any] = {
        "list": lambda *items: list(items),
        "tuple": lambda *items: items,
        "dict": lambda *pairs: dict(pairs),
        "same": lambda array: array,
        "objects": lambda items, shape: np.fromiter(items, object).reshape(shape),
        "range": lambda *ends: pd.RangeIndex(*ends[:3], name=ends[3]),
        "index": lambda labels, name: pd.Index(labels, name=name),
        "series": lambda cells, index, name: pd.Series(cells, index, name=name),
        "frame": lambda cells, index, names: pd.DataFrame(dict(enumerate(cells)), index).set_axis(
            names, axis=1
        ),
        "networkx": _networkx,
        "sparse": _sparse,
        "regression": _regression,
    }
    maker: Callable[..., object] = makers[kind]
    return maker


def _networkx(kind: str, attributes: Any, nodes: Any, edges: Any) -> object:
    import networkx as nx

    graph = getattr(nx, _GRAPHS[_GRAPHS.index(kind)])()
    graph.graph.update(attributes)
    graph.add_nodes_from(nodes)
    graph.add_edges_from(edges)
    return graph


def _sparse(entries: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> object:
    from scipy.sparse import coo_array

    return coo_array((entries, (rows, columns)), shape).tocsr()


def _regression(name: str, *arguments: Any) -> object:
    from mpigossip.problem.objectives.regression import REGRESSIONS

    return REGRESSIONS[name](*arguments)
