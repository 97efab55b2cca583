"""Linear models, and the ways to deal their samples out among the nodes.

A program may build these on every rank, so scipy is imported only where it is needed.
"""

from contextlib import suppress
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from mpigossip.problem.objectives.objective import Objective
from mpigossip.support.arrays import Array, Floats, Matrix, Offsets, finite_floats, finite_matrix
from mpigossip.support.errors import InputError, option

Split = str | Offsets  # a rule, or each sample's node
_SPLIT_STREAM = 24  # a second seed, which keeps the split apart from the run's other random draws


class Regression(Objective):
    """fᵢ(w) = (n/N) Σ loss + (l2/2)‖w‖², over node i's samples, for n nodes and N samples.

    A subclass gives the loss. Its methods take each sample's prediction aᵀw, and return a number
    for each sample.
    """

    name: str
    greatest_curvature: float  # of the loss, as a function of the prediction
    features: Matrix
    is_sparse: bool
    targets: Floats
    l2: float
    intercept: bool
    split: Split
    has_classes = False  # whether the labels name two classes, or are numbers

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        l2: float = 0.0,
        split: str | ArrayLike = "even",
        intercept: bool = False,
    ) -> None:
        if not (isinstance(l2, Real) and 0 <= float(l2) < np.inf):
            raise InputError(f"{option('l2', l2)} is out of range; give a number of at least 0")
        self.l2, self.intercept = float(l2), bool(intercept)
        self.features = _checked_features(X, intercept)
        self.is_sparse = not isinstance(self.features, np.ndarray)
        samples, self.dim = self.features.shape
        if np.shape(y) not in ((samples,), (samples, 1)):
            raise InputError(
                f"y has the shape {np.shape(y)}; give one label for each of X's {samples:,} rows"
            )
        if np.ma.is_masked(y):
            raise InputError("y has masked entries; leave out the samples that have no label")
        self.targets = self._targets(np.asarray(y).ravel())
        self.split = _checked_split(split, samples)
        self.notes: list[str] = []  # from the reading of its files

    @cached_property
    def column_norms(self) -> Matrix:
        """The Euclidean norm of each feature, over all the samples."""
        with np.errstate(over="ignore"):  # `solution` refuses such features
            return np.sqrt((self.features**2).sum(axis=0))

    def gradient(self, x: Floats, nodes: Array) -> Floats:
        raise InputError(
            f"{type(self).__name__} deals its samples to the nodes only in a run; call "
            "network.gradient(x) in a method"
        )

    def value(self, w: ArrayLike) -> float:
        """The mean loss of all the samples at w, plus (l2/2)‖w‖²."""
        w = np.asarray(w, float)
        return float(self._losses(self.features @ w).mean() + self.l2 / 2 * (w @ w))

    def solution(self) -> Floats:
        """The minimiser. If there are many, it is the shortest, which the optimisers reach."""
        from mpigossip.problem.objectives.solving import fit

        return fit(
            self.features, self.column_norms, self.l2, self._derivatives, self._require_bounded
        )

    def above_tangent(self, predictions: Floats, changes: Floats) -> Floats:
        """How far each loss lies above its tangent, once its prediction has changed so."""
        raise NotImplementedError

    def _targets(self, labels: Array) -> Floats:
        """Checks the user's labels, and turns them into each sample's b."""
        return finite_floats("y", labels)

    def _losses(self, predictions: Floats) -> Floats:
        raise NotImplementedError

    def _derivatives(self, predictions: Floats) -> tuple[Floats, Floats | float]:
        """Each loss's first and second derivative. The second must be above 0."""
        raise NotImplementedError

    def _require_bounded(self, direction: Floats) -> None:
        """Refuses an objective that falls forever in this direction."""


class LeastSquares(Regression):
    """Least squares, or with `l2` ridge regression. A sample's loss is ½(aᵀw − b)².

    Args:
        X: A row a of features for each sample: an array, a DataFrame or a scipy sparse matrix.
        y: The number b of each sample.
        l2: Every node adds (l2/2)‖w‖² to its function.
        split: "even", "sorted", "dirichlet:A", or the position of each sample's node.
        intercept: Whether to add a last feature that is always 1.
    """

    name, greatest_curvature = "least-squares", 1.0

    def _losses(self, predictions: Floats) -> Floats:
        return (predictions - self.targets) ** 2 / 2

    def _derivatives(self, predictions: Floats) -> tuple[Floats, float]:
        return predictions - self.targets, 1.0

    def above_tangent(self, predictions: Floats, changes: Floats) -> Floats:
        return changes**2 / 2


class Logistic(Regression):
    """Logistic regression. A sample's loss is log(1 + exp(−b aᵀw)), with b = ±1.

    It takes the arguments of `LeastSquares`. `y` holds any two labels, numbers or texts, and the
    one that sorts last is b = +1.
    """

    name, greatest_curvature, has_classes = "logistic", 0.25, True

    def _targets(self, labels: Array) -> Floats:
        try:
            kinds = np.unique(labels)
            is_complete = all(kind == kind and kind is not None for kind in kinds[-3:])
        except TypeError:
            is_complete = False
        if not is_complete:
            raise InputError("y has gaps, or mixes texts and numbers; give every sample a label")
        if len(kinds) != 2:
            raise InputError(
                f"logistic regression needs two labels, and the data have {len(kinds):,}, such "
                f"as {kinds[:5].tolist()}; make two classes of them, or use least squares"
            )
        return np.where(labels == kinds[1], 1.0, -1.0)

    def _losses(self, predictions: Floats) -> Floats:
        return np.logaddexp(0, -self.targets * predictions)

    def _derivatives(self, predictions: Floats) -> tuple[Floats, Floats]:
        margins = self.targets * predictions
        chances = _sigmoid(-margins)  # of the other label
        # The solver divides by the curvature, which must not vanish however large a margin is.
        return -self.targets * chances, chances * (_sigmoid(margins) + 1e-8) + 1e-300

    def above_tangent(self, predictions: Floats, changes: Floats) -> Floats:
        exponents, rises = -self.targets * predictions, -self.targets * changes
        chances: Floats = _sigmoid(exponents)
        # A small rise of the loss has a form without cancellation, in which a large one overflows.
        is_large = abs(rises) > 1
        losses = np.log1p(chances * np.expm1(np.where(is_large, 0, rises)))
        before = exponents[is_large]
        losses[is_large] = np.logaddexp(0, before + rises[is_large]) - np.logaddexp(0, before)
        return np.maximum(losses - chances * rises, 0)

    def _require_bounded(self, direction: Floats) -> None:
        # A sample's *margin* is positive if the direction predicts its label. With no l2, the loss
        # falls forever along a direction in which some margin is positive and none is negative.
        if self.l2:
            return
        margins = self.targets * (self.features @ direction)
        if not margins.min() > -1e-7 * margins.max():
            return
        from mpigossip.problem.objectives.solving import without_image

        # Negative margins this small are the solver's error, unless the largest is an outlier's.
        # A real plane keeps its largest margin when it is tilted to pass through those samples.
        tilted = without_image(self.features[margins < -100 * margins.min()], direction)
        if max(self.targets * (self.features @ tilted)) > margins.max() / 2:
            raise InputError(
                "there is no solution: a plane separates the two labels, or some samples of one "
                "from all the others, so the loss falls forever as the weights grow; give "
                f"{option('l2', 0.001)}, or any other above 0"
            )


REGRESSIONS = {kind.name: kind for kind in (LeastSquares, Logistic)}


def _sigmoid(exponents: Floats) -> Matrix:
    from scipy.special import expit

    return expit(exponents)


def _checked_features(X: Matrix, intercept: bool) -> Matrix:
    features = finite_matrix("X", X)
    if not all(0 < length < 2**31 - 1 for length in features.shape):
        raise InputError(
            f"X has the shape {features.shape}; give a row for each sample, and a column for each "
            "feature"
        )
    if not intercept:
        return features
    ones = np.ones((features.shape[0], 1))
    if isinstance(features, np.ndarray):
        return np.hstack((features, ones))
    from scipy import sparse

    return sparse.hstack((features, ones), "csr")


def _checked_split(split: str | ArrayLike, samples: int) -> Split:
    """The user's `split`, as far as it can be checked without knowing the graph."""
    if isinstance(split, str):
        if split not in ("even", "sorted"):
            _concentration(split)
        return split
    owners = np.asarray(split)
    if owners.shape != (samples,) or owners.dtype.kind not in "iuf":
        raise InputError(
            f"{option('split')} holds {owners.dtype} in the shape {owners.shape}; give a node's "
            f"position, as a whole number, for each of the {samples:,} samples"
        )
    is_position = (owners >= 0) & (owners < 2**31) & (owners == np.floor(owners))
    if not is_position.all():
        sample = is_position.argmin()
        raise InputError(
            f"{option('split')} puts sample {sample} on node {owners[sample]}; give positions of "
            "nodes, which count from 0"
        )
    return owners.astype(np.int64)


def _concentration(split: str) -> float:
    """The A of "dirichlet:A"."""
    rule, _, amount = split.partition(":")
    with suppress(ValueError):
        if rule == "dirichlet" and 0 < float(amount) < np.inf:
            return min(float(amount), 1e100)  # numpy's draw overflows near the largest float
    raise InputError(
        f"{option('split', split)} is not a split; give even, sorted, dirichlet:A with A above 0, "
        "or each sample's node"
    )


def owners_of(split: Split, targets: Floats, nodes: int, seed: int) -> Offsets:
    """The position of each sample's node.

    "even" deals out equal shares at random, and "sorted" deals them in the order of the targets.
    "dirichlet:A" divides each class among the nodes by shares that it draws from Dirichlet(A).
    """
    if not isinstance(split, str):
        if split.max() >= nodes:
            raise InputError(
                f"{option('split')} puts a sample on node {split.max()}, and the graph has "
                f"{nodes:,} nodes; give positions from 0 to {nodes - 1}"
            )
        return split
    random, samples = np.random.default_rng([seed, _SPLIT_STREAM]), len(targets)
    owners = np.empty(samples, np.int64)
    if split.startswith("dirichlet"):
        classes: Array = targets
        if len(np.unique(targets)) > 10:  # then the deciles serve as classes
            classes = np.searchsorted(np.quantile(targets, np.arange(1, 10) / 10), targets)
        for label in np.unique(classes):
            members = random.permutation(np.flatnonzero(classes == label))
            shares = random.dirichlet(np.full(nodes, _concentration(split)))
            owners[members] = np.repeat(np.arange(nodes), random.multinomial(len(members), shares))
        return owners
    order = np.argsort(targets, kind="stable") if split == "sorted" else random.permutation(samples)
    counts = samples // nodes + (np.arange(nodes) < samples % nodes)
    owners[order] = np.repeat(np.arange(nodes), counts)
    return owners
