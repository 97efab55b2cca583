"""What a run made of its inputs, as its result and its files show it."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import mpigossip


def start(graph=None, **options):
    """A run that reads its inputs and does no iteration. Its cautions stay in its notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mpigossip.InputWarning)
        return mpigossip.run(graph, iterations=0, **options)


def checkpointed(graph, **options):
    """Such a run, and the arrays of its checkpoint, which hold what a result leaves out."""
    with tempfile.TemporaryDirectory() as folder:
        result = start(graph, checkpoint=folder, **options)
        with np.load(Path(folder) / "checkpoint.npz") as arrays:
            return result, dict(arrays)


def edge_weights(graph, **options):
    return checkpointed(graph, **options)[1]["edge_weights"].tolist()


def contents(graph, **options):
    """The labels, the edges and, if it has any, the weights of a graph, as lists."""
    result, arrays = checkpointed(graph, **options)
    weights = arrays["edge_weights"].tolist() if "edge_weights" in arrays else None
    return result.nodes.tolist(), result.edges.tolist(), weights
