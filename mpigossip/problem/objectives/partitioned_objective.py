"""An objective that is split over a given number of nodes, with its solution. For rank 0."""

import json
from collections.abc import Mapping
from functools import cached_property, partial
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array

from mpigossip.problem.objectives import solving
from mpigossip.problem.objectives.objective import Objective, OwnShare, SampleShare
from mpigossip.problem.objectives.regression import REGRESSIONS, Regression, owners_of
from mpigossip.support.arrays import Array, Floats, Matrix, Offsets, Summary, finite_floats
from mpigossip.support.errors import InputError, option, users_code
from mpigossip.support.memory import require_memory

_SPARSE_PARTS = ("data", "indices", "indptr")


class Curvature(NamedTuple):
    """Eigenvalues of the Hessians, from which the optimisers take their default steps."""

    least: float  # of the mean function, at the solution; 0 if it is not known
    greatest: float  # of the mean function
    smoothness: float  # the greatest of any node's function
    is_bound: bool  # whether all three are known, and the two greatest are bounds everywhere


class PartitionedObjective:
    """An objective that is known by its gradients alone, as a user's own is.

    Attributes:
        solution: The minimiser. It is found here, unless a known one is passed.
        entries: How many numbers of the data the gradients of all the nodes read.
    """

    entries = 0

    def __init__(self, objective: Objective, nodes: int, solution: Floats | None = None) -> None:
        self.objective, self.nodes, self.dim = objective, nodes, int(objective.dim)
        self._name = type(objective).__name__
        # Ten copies of x: an optimiser's state, what a window rolls back to, and temporaries.
        what = f"{nodes:,} nodes with {self.dim:,} unknowns each"
        require_memory(80 * nodes * self.dim, what, "use fewer nodes or features")
        if solution is None:
            solution = self._given_solution()
        if solution is None:
            solution = solving.minimise_mean(self._gradients, self.dim)
        if solution is None:
            raise InputError(
                f"no solution was found at which the gradient of {self._name} vanishes; check that "
                "it is smooth and has a minimum, centre and standardise its data, or give it a "
                "solution()"
            )
        self.solution, self._minimum = solution, self._value(solution)

    def share(self, nodes: Offsets) -> OwnShare | SampleShare:
        """What a rank needs for the gradients of these ascending nodes."""
        return OwnShare(self.objective, nodes)

    def redrawn(self, seed: int) -> "PartitionedObjective":
        """The same objective, with the split that another seed draws. The solution is kept."""
        return partition_objective(self.objective, self.nodes, seed, self.solution)

    @cached_property
    def curvature(self) -> Curvature:
        """Measured at 0 and at the solution, as far as the objective does not give it."""
        solution, given = self.solution, self.objective.smoothness
        if given and type(self.objective).solution is not Objective.solution:
            # No gradient is asked for, as rank 0 may lack the data of the other ranks' nodes.
            return Curvature(0, float(given), float(given), is_bound=False)
        points = [0 * solution, solution]
        hessian = partial(solving.hessian_product, typical=solution)
        (_, at_zero), (least, greatest) = (
            solving.eigenvalue_range(hessian(self._mean_gradient, point), self.dim)
            for point in points
        )
        if given:
            return Curvature(least, float(given), float(given), is_bound=True)
        is_bound = isinstance(self.objective, Regression)
        if is_bound:  # its loss curves most at 0
            points.pop()
        smoothness = max(
            solving.greatest_eigenvalue(hessian(self._gradients, point), (self.nodes, self.dim))
            for point in points
        )
        return Curvature(least, max(at_zero, greatest), smoothness, is_bound)

    def batch_curvature(self, batch: int) -> float:
        """How much more a node's function may curve, in expectation, on a batch of its samples."""
        return 0.0

    @np.errstate(all="ignore")  # a run that diverges is reported once, by the monitor
    def curves(self, x: Floats) -> dict[str, float]:
        """What a run records of all the nodes' rows, besides their error."""
        mean = x.mean(axis=0)
        curves = {} if self._minimum is None else {"objective_gap": self._gap(mean)}
        return curves | {"disagreement": float(norm(x - mean) / np.sqrt(len(x)))}

    def describe(self) -> Summary:
        """The `objective` entry of a result's JSON."""
        return {"name": self._name, "unknowns": self.dim, "minimum": self._minimum}

    def stored(self) -> dict[str, Array]:
        """What a checkpoint keeps, for `restore`."""
        return {"summary": np.array(json.dumps(self.describe())), "solution": self.solution}

    def matches(self, stored: Mapping[str, Array], summary: Summary) -> bool:
        """Whether a checkpoint, whose solution was passed here, was of this objective."""
        solution, given = self.solution, self._given_solution()
        if given is None:
            # Solving again would not do, as another release may find another of many minimisers.
            miss, scale = self._mean_gradient(solution), self._gradients(0 * solution)
        else:
            miss, scale = given - solution, solution
        return "owners" not in stored and bool(norm(miss) <= 1e-6 * norm(scale))

    def _gap(self, w: Floats) -> Matrix:
        """How far the objective at w lies above its minimum."""
        return self._value(w) - self._minimum

    def _value(self, w: Floats) -> Matrix:
        """A float, or None if the objective has no `value`."""
        row = self._ask("value", 1, "one number, the mean of the nodes' functions at w", w.copy())
        return row if row is None else row.item()

    def _given_solution(self) -> Floats | None:
        row = self._ask("solution", self.dim, f"{self.dim:,} numbers, one for each unknown")
        return row if row is None else finite_floats(f"{self._name}.solution()", row)

    def _ask(self, method: str, length: int, wanted: str, *arguments: Floats) -> Floats | None:
        """Calls an optional method, which must return None or `length` numbers."""
        with users_code(0):
            answer = getattr(self.objective, method)(*arguments)
        if answer is None:
            return None
        row = np.ravel(answer)
        if len(row) != length or row.dtype.kind not in "iuf":
            raise InputError(
                f"{self._name}.{method} returned {row.dtype} in the shape {np.shape(answer)}; "
                f"return {wanted}"
            )
        return row.astype(float)

    @cached_property
    def _gradients(self) -> solving.Map:
        """From a row for each node, or one w for them all, to the nodes' gradients."""
        gradients = self.share(np.arange(self.nodes)).gradients()
        return lambda x: gradients(np.full((self.nodes, self.dim), x), 0)

    def _mean_gradient(self, w: Floats) -> Matrix:
        return self._gradients(w).mean(axis=0)


class PartitionedRegression(PartitionedObjective):
    """A regression whose samples have been dealt to the nodes. `owners` has each sample's node."""

    objective: Regression

    def __init__(
        self, objective: Regression, nodes: int, owners: Offsets, solution: Floats | None
    ) -> None:
        super().__init__(objective, nodes, solution)
        self.entries = objective.features.size
        self.owners, self._predictions = owners, objective.features @ self.solution

    def share(self, nodes: Offsets) -> SampleShare:
        objective, owners, is_sparse = self.objective, self.owners, self.objective.is_sparse
        samples = np.flatnonzero(np.isin(owners, nodes))
        samples = samples[np.argsort(owners[samples], kind="stable")]
        rows = objective.features[samples]
        return SampleShare(
            nodes=np.asarray(nodes, np.int64),
            node_starts=np.append(np.searchsorted(owners[samples], nodes), len(samples)),
            entries=rows.data if is_sparse else rows.ravel(),
            columns=rows.indices.astype(np.int32, copy=False) if is_sparse else None,
            row_starts=rows.indptr.astype(np.int64) if is_sparse else None,
            targets=objective.targets[samples],
            dim=self.dim,
            loss=objective.name,
            weight=self.nodes / len(owners),
            l2=objective.l2,
        )

    def batch_curvature(self, batch: int) -> float:
        held = np.bincount(self.owners)[self.owners]  # for each sample, how many its node holds
        # A sample's share of its node's function, if that node has more samples than a batch.
        shares = (held > batch) * held * self.nodes / len(held) / batch
        squares = (self.objective.features**2).sum(axis=1)
        return float((shares * squares).max()) * self.objective.greatest_curvature

    def describe(self) -> Summary:
        objective, counts = self.objective, np.bincount(self.owners, minlength=self.nodes)
        return {
            **super().describe(),
            "name": objective.name,
            "samples": len(self.owners),
            "samples_per_node": [int(counts.min()), int(counts.max())],
            "sparse": objective.is_sparse,
            "l2": objective.l2,
            "intercept": objective.intercept,
            "split": objective.split if isinstance(objective.split, str) else "given",
        }

    def stored(self) -> dict[str, Array]:
        features = self.objective.features
        arrays = super().stored() | {"targets": self.objective.targets, "owners": self.owners}
        if self.objective.is_sparse:
            return arrays | {part: getattr(features, part) for part in _SPARSE_PARTS}
        return arrays | {"features": features}

    def matches(self, stored: Mapping[str, Array], summary: Summary) -> bool:
        # The summary is not compared whole, as another processor may round its minimum otherwise.
        objective = self.objective
        is_same_model = summary["name"] == objective.name and summary["l2"] == objective.l2
        return is_same_model and all(
            name == "summary" or np.array_equal(array, stored.get(name, ()))
            for name, array in self.stored().items()
        )

    def _gap(self, w: Floats) -> float:
        """The gap from the tangents at the solution, which keeps its digits when it is tiny."""
        objective, offset = self.objective, w - self.solution
        excess = objective.above_tangent(self._predictions, objective.features @ offset)
        return float(excess.mean() + objective.l2 / 2 * (offset @ offset))


def partition_objective(
    objective: Objective, nodes: int, seed: int, solution: Floats | None = None
) -> PartitionedObjective:
    """Splits an objective over the nodes, and solves it unless the `solution` is known."""
    kind, smoothness = type(objective), objective.smoothness
    name, dim = kind.__name__, getattr(objective, "dim", None)
    if isinstance(objective, Regression) and kind.gradient is Regression.gradient:
        owners = owners_of(objective.split, objective.targets, nodes, seed)
        return PartitionedRegression(objective, nodes, owners, solution)
    if isinstance(objective, Regression) or kind.gradient is Objective.gradient:
        raise InputError(
            f"{name} is no objective of your own; derive it from mpigossip.Objective itself, and "
            "write gradient(self, x, nodes)"
        )
    if not (isinstance(dim, Integral) and int(dim) > 0):
        raise InputError(f"{name}.dim is {dim!r}; set it to the number of unknowns")
    is_positive = isinstance(smoothness, Real) and 0 < float(smoothness) < np.inf
    if not (smoothness is None or is_positive):
        raise InputError(f"{name}.smoothness is {smoothness!r}; set it above 0, or leave it out")
    return PartitionedObjective(objective, nodes, solution)


def restore(
    stored: Mapping[str, Array], nodes: int, seed: int, given: Objective | None = None
) -> PartitionedObjective:
    """Rebuilds the objective that a checkpoint stored. One `given` again must be the same.

    The stored solution is kept, as the run's errors so far are distances from it.
    """
    summary = json.loads(str(stored["summary"]))
    name, solution = summary["name"], stored["solution"]
    if given is not None:
        if getattr(given, "dim", None) == len(solution):
            restored = partition_objective(given, nodes, seed, solution)
            if restored.matches(stored, summary):
                return restored
        raise InputError(
            f"{option('objective')} is not the {name} that the checkpoint's run had; give that "
            "one, with the same data"
        )
    if "owners" not in stored:
        raise InputError(
            f"the checkpoint's run used your own objective {name}, and a checkpoint never loads "
            f"code; give {option('objective', f'FILE.py:{name}')} again"
        )
    features, owners = stored.get("features"), stored["owners"]
    if features is None:
        parts = tuple(stored[part] for part in _SPARSE_PARTS)
        features = csr_array(parts, (len(owners), len(solution)))
    split = owners if summary["split"] == "given" else summary["split"]
    objective = REGRESSIONS[name](features, stored["targets"], summary["l2"], split)
    objective.intercept = summary["intercept"]  # its column is among the stored features
    return PartitionedRegression(objective, nodes, owners, solution)
