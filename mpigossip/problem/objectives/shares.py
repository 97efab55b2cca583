"""What one rank holds of an objective: enough for the gradients of its own nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import _mpigossip as core
import numpy as np

from mpigossip.problem.objectives.objective import Objective
from mpigossip.support.arrays import Array, Floats, Indices, Offsets
from mpigossip.support.errors import InputError, users_code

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
    is_logistic: bool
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
