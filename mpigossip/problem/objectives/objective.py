"""The interface of a function that the nodes minimise together."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from mpigossip.support.arrays import Array, Floats

# Takes a row for each node of a rank, and the number of the batch. Returns the nodes' gradients.
Gradients = Callable[[Floats, int], Floats]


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
