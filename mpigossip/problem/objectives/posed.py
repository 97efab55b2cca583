"""An objective on a given number of nodes, with its solution. Only rank 0 has one."""

import json
import math
import numbers
from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple, TypedDict

import numpy as np
import scipy.sparse

from mpigossip.problem.objectives import solving
from mpigossip.problem.objectives.objective import Objective
from mpigossip.problem.objectives.regression import REGRESSIONS, Regression
from mpigossip.problem.objectives.shares import OwnShare, SampleShare
from mpigossip.problem.objectives.splits import owners_of
from mpigossip.support.arrays import Array, Floats, Offsets
from mpigossip.support.errors import InputError, option, users_code
from mpigossip.support.memory import require_memory

# x, an optimiser's other state, their copies to roll back to, and the temporaries of a step.
_COPIES_OF_X = 10
_SPARSE_PARTS = ("data", "indices", "indptr")
_ROUNDED = {"summary", "solution"}  # another processor may give these other last digits


class ObjectiveSummary(TypedDict, total=False):
    """A user's own objective has only the first three."""

    name: str
    unknowns: int
    minimum: float | None
    samples: int
    samples_per_node: list[int]  # the fewest and the most
    sparse: bool
    l2: float
    intercept: bool
    split: str


class Curvature(NamedTuple):
    """What the default steps follow from."""

    least: float  # of the mean function, at the solution; 0 if it is not known
    greatest: float  # of the mean function
    smoothness: float  # the greatest of any node's function
    is_bound: bool  # all are known, and the last two hold everywhere


class Posed:
    """An objective that is known by its gradients alone, as a user's own is."""

    entries = 0  # of the data, that the gradients of all the nodes read

    def __init__(self, objective: Objective, nodes: int, solution: Floats | None = None) -> None:
        self.objective, self.nodes, self.dim = objective, nodes, int(objective.dim)
        self._name = type(objective).__name__
        what = f"{nodes:,} nodes with {self.dim:,} unknowns each"
        require_memory(_COPIES_OF_X * 8 * nodes * self.dim, what, "use fewer nodes or features")
        self.solution = self._solve() if solution is None else solution
        self._minimum = self._value(self.solution)

    def share(self, nodes: Offsets) -> OwnShare | SampleShare:
        """What a rank needs for the gradients of these nodes."""
        return OwnShare(self.objective, nodes)

    def redrawn(self, seed: int) -> "Posed":
        """With the split that another seed draws. The solution does not depend on it."""
        return self

    @cached_property
    def curvature(self) -> Curvature:
        def at(point: Floats, gradient: solving.Map) -> solving.Map:
            return solving.hessian_product(gradient, point, self.solution)

        ends, given = (np.zeros(self.dim), self.solution), self.objective.smoothness
        if given is not None and type(self.objective).solution is not Objective.solution:
            return Curvature(0, float(given), float(given), False)  # rank 0 may lack others' data
        spans = [solving.eigenvalue_range(at(end, self._mean_gradient), self.dim) for end in ends]
        if given is not None:
            return Curvature(spans[1][0], float(given), float(given), True)
        is_bound = isinstance(self.objective, Regression)  # whose losses curve most at 0
        rows = (np.tile(end, (self.nodes, 1)) for end in ends[: 1 if is_bound else 2])
        smoothness = max(solving.greatest_eigenvalue(at(x, self._gradients), x.shape) for x in rows)
        return Curvature(spans[1][0], max(spans[0][1], spans[1][1]), smoothness, is_bound)

    def batch_curvature(self, batch: int) -> float:
        """How much more a node's function may curve, in expectation, on a batch of its samples."""
        return 0.0

    def curves(self, x: Floats) -> dict[str, float]:
        """What a run records of all the nodes' rows, besides their error."""
        with np.errstate(all="ignore"):  # a run that diverges is reported once, by the monitor
            mean = x.mean(axis=0)
            gap = self._gap(mean)
            disagreement = float(np.linalg.norm(x - mean)) / math.sqrt(len(x))
        return ({} if gap is None else {"objective_gap": gap}) | {"disagreement": disagreement}

    def describe(self) -> ObjectiveSummary:
        return {"name": self._name, "unknowns": self.dim, "minimum": self._minimum}

    def stored(self) -> dict[str, Array]:
        """What a checkpoint keeps, for `restore`."""
        return {"summary": np.array(json.dumps(self.describe())), "solution": self.solution}

    def _gap(self, w: Floats) -> float | None:
        value = self._value(w)
        return None if value is None or self._minimum is None else value - self._minimum

    def _value(self, w: Floats) -> float | None:
        with users_code(0):
            value = self.objective.value(w.copy())
        if value is None:
            return None
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
            raise InputError(
                f"{self._name}.value returned a {type(value).__name__} of shape "
                f"{np.shape(value)}; return one number, the mean of all the nodes' functions at w"
            )
        return float(np.asarray(value).item())

    @cached_property
    def _gradients(self) -> solving.Map:
        gradients = self.share(np.arange(self.nodes)).gradients()
        return lambda x: gradients(x, 0)

    def _mean_gradient(self, w: Floats) -> Floats:
        return np.asarray(self._gradients(np.tile(w, (self.nodes, 1))).mean(axis=0))

    def _solve(self) -> Floats:
        with users_code(0):
            given = self.objective.solution()
        if given is None:
            first = self._gradients(np.zeros((self.nodes, self.dim)))
            if abs(first.mean(axis=0)).max() <= 1e-14 * abs(first).max() < np.inf:
                return np.zeros(self.dim)  # an error relative to mere rounding would mean nothing
            step = partial(solving.step_from_gradients, self._mean_gradient)
            cure = f"check that {self._name} is smooth and has a minimum, or give it a solution()"
            return solving.minimise(self._mean_gradient, step, self.dim, cure)
        row = np.ravel(given)
        if len(row) != self.dim or row.dtype.kind not in "iuf" or not np.isfinite(row).all():
            raise InputError(
                f"{self._name}.solution returned {row.dtype} in the shape {np.shape(given)}; "
                f"return {self.dim:,} finite numbers, one for each unknown"
            )
        return row.astype(np.float64)


class PosedRegression(Posed):
    """A regression whose samples have been dealt to the nodes."""

    objective: Regression

    def __init__(
        self, objective: Regression, nodes: int, owners: Offsets, solution: Floats | None = None
    ) -> None:
        super().__init__(objective, nodes, solution)
        self.entries = objective.features.size
        self.owners, self._predictions = owners, objective.features @ self.solution

    def share(self, nodes: Offsets) -> SampleShare:
        return self.objective.share(self.owners, self.nodes, nodes)

    def redrawn(self, seed: int) -> Posed:
        return pose(self.objective, self.nodes, seed, self.solution)

    def batch_curvature(self, batch: int) -> float:
        features, held = self.objective.features, np.bincount(self.owners)[self.owners]
        # A sample's share of its node's function, if that node has more samples than a batch.
        weights = (held > batch) * held * self.nodes / len(held) / batch
        return (
            float((weights * (features**2).sum(axis=1)).max()) * self.objective.greatest_curvature
        )

    def describe(self) -> ObjectiveSummary:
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
        if not self.objective.is_sparse:
            return arrays | {"features": features}
        return arrays | {part: getattr(features, part) for part in _SPARSE_PARTS}

    def _gap(self, w: Floats) -> float:
        return self.objective.gap(w - self.solution, self._predictions)


def pose(objective: Objective, nodes: int, seed: int, solution: Floats | None = None) -> Posed:
    if isinstance(objective, Regression) and type(objective).gradient is Regression.gradient:
        owners = owners_of(objective.split, objective.targets, nodes, seed)
        return PosedRegression(objective, nodes, owners, solution)
    _require_complete(objective)
    return Posed(objective, nodes, solution)


def _require_complete(objective: Objective) -> None:
    name, smoothness = type(objective).__name__, objective.smoothness
    if type(objective).gradient is Objective.gradient or isinstance(objective, Regression):
        raise InputError(
            f"{name} is no objective of your own; derive it from mpigossip.Objective itself, and "
            "write gradient(self, x, nodes)"
        )
    dim = getattr(objective, "dim", None)
    if not (isinstance(dim, numbers.Integral) and int(dim) > 0):
        raise InputError(f"{name}.dim is {dim!r}; set it to the number of unknowns")
    is_positive = isinstance(smoothness, numbers.Real) and 0 < float(smoothness) < math.inf
    if not (smoothness is None or is_positive):
        raise InputError(f"{name}.smoothness is {smoothness!r}; set it above 0, or leave it out")


def restore(
    arrays: Mapping[str, Array], nodes: int, seed: int, given: Objective | None = None
) -> Posed:
    """From what `stored` gave. An objective that is `given` again must be the same one."""
    summary: ObjectiveSummary = json.loads(str(arrays["summary"]))
    if given is None:
        return _restore_regression(arrays, nodes, summary)
    posed = pose(given, nodes, seed)
    now, solution = posed.stored(), arrays["solution"]
    if not (
        now.keys() == arrays.keys()
        and posed.dim == len(solution)
        and all(np.array_equal(now[name], arrays[name]) for name in now.keys() - _ROUNDED)
        and np.linalg.norm(posed.solution - solution) <= 1e-6 * np.linalg.norm(solution)
    ):
        raise InputError(
            f"{option('objective')} is not the {summary['name']} that the checkpoint's run had; "
            "give that one, with the same data"
        )
    posed.solution = solution
    return posed


def _restore_regression(
    arrays: Mapping[str, Array], nodes: int, summary: ObjectiveSummary
) -> Posed:
    if "owners" not in arrays:
        name = summary["name"]
        raise InputError(
            f"the checkpoint's run used your own objective {name}, and a checkpoint never loads "
            f"code; give {option('objective', f'FILE.py:{name}')} again"
        )
    features, owners = arrays.get("features"), arrays["owners"]
    if features is None:
        parts = tuple(arrays[part] for part in _SPARSE_PARTS)
        features = scipy.sparse.csr_array(parts, (len(owners), summary["unknowns"]))
    split = owners if summary["split"] == "given" else summary["split"]
    objective = REGRESSIONS[summary["name"]](features, arrays["targets"], summary["l2"], split)
    objective.intercept = summary["intercept"]  # its column is among the stored features
    return PosedRegression(objective, nodes, owners, arrays["solution"])
