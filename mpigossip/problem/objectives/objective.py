"""A function that the nodes minimise together, and the share of it that one rank holds."""

from collections.abc import Callable
from dataclasses import dataclass

import _mpigossip as core
import numpy as np
from numpy.typing import ArrayLike

from mpigossip.support.arrays import Array, Floats, Indices, Offsets
from mpigossip.support.errors import InputError, users_code


class Objective:
    """The mean of one function fᵢ for each node i. Subclass it, set `dim`, and write `gradient`.

    Give it to `run` or `compare` as `objective`, on every rank. Each rank asks for the gradients
    of its own nodes. Rank 0 also asks for those of all the nodes before the run, unless the class
    gives both its `solution` and its `smoothness`.

    Attributes:
        dim: The number of unknowns.
        smoothness: A Lipschitz constant of every node's gradient, which sets the default step.
            It is optional. Without it, the curvature is measured at 0 and at the solution.

    Example:
        ```python
        class Centre(mpigossip.Objective):  # fᵢ(w) = ½(w − i)²
            dim = 1

            def gradient(self, x, nodes):
                return x - nodes[:, None]

        mpigossip.run("ring:9", objective=Centre(), method="extra")
        ```
    """

    dim: int
    smoothness: float | None = None

    def gradient(self, x: Floats, nodes: Array) -> ArrayLike:
        """Row k is the gradient of node `nodes[k]` at `x[k]`. Nodes are positions, from 0."""
        raise NotImplementedError

    def value(self, w: Floats) -> float | None:
        """The mean of all the fᵢ at one point. It is optional, and gives `objective_gap`."""
        return None

    def solution(self) -> ArrayLike | None:
        """The minimiser. It is optional. Without it, rank 0 finds one from the gradients."""
        return None


# The nodes' gradients, as `SampleGradients` in core/gradients.pxi gives them.
Gradients = Callable[..., Floats]


@dataclass(frozen=True, eq=False)
class SampleShare:
    """The samples of some nodes, node after node. They are plain arrays, so no rank needs scipy."""

    nodes: Offsets
    node_starts: Offsets  # each node's first sample, and then the number of samples
    entries: Floats  # the features, row after row
    columns: Indices | None  # of the entries, if the rows are sparse
    row_starts: Offsets | None  # each sparse row's first entry, and then the number of entries
    targets: Floats
    dim: int
    loss: str  # the regression's name
    weight: float  # of one sample's loss
    l2: float

    def gradients(self, batch: int | None = None, seed: int = 0) -> Gradients:
        return core.SampleGradients(self, batch or 0, seed)


@dataclass(frozen=True, eq=False)
class OwnShare:
    """A user's objective, and the nodes that it is asked about."""

    objective: Objective
    nodes: Offsets
    rank: int = 0

    @property
    def dim(self) -> int:
        return self.objective.dim

    def gradients(self, batch: int | None = None, seed: int = 0) -> Gradients:
        return self._gradients

    def _gradients(self, x: Floats, draw: int, earlier: Offsets | None = None) -> Floats:
        """A row for each node. Those whose count in `earlier` is negative are left at zero.

        `draw` is unused, as a user's objective has no batches to draw.
        """
        if earlier is None:
            return self._of_nodes(x, self.nodes)
        rows, wanted = np.zeros_like(x), earlier >= 0
        rows[wanted] = self._of_nodes(x[wanted], self.nodes[wanted])
        return rows

    def _of_nodes(self, x: Floats, nodes: Offsets) -> Floats:
        if not len(x):
            return x.copy()
        # All is copied, as the user's code may write to its arguments, or keep what it returns.
        with users_code(self.rank):
            rows: Array = np.array(self.objective.gradient(x.copy(), nodes.copy()), order="C")
        if rows.shape != x.shape or rows.dtype.kind not in "biuf":
            raise InputError(
                f"{type(self.objective).__name__}.gradient returned a {rows.dtype} array of shape "
                f"{rows.shape}; return real numbers in the shape of x, which is {x.shape}"
            )
        return rows.astype(np.float64, copy=False)
