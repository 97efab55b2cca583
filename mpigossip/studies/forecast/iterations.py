"""How many iterations a run takes. The seed fixes that, so one process can find it out.

If the run would take too long, a linear method runs on a *sketch*: fewer columns, which it averages
at the same pace. If that takes too long too, the error so far is extrapolated.
"""

import math
import warnings
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special
from scipy.sparse.linalg import lobpcg

from mpigossip.methods.base import BuiltIn
from mpigossip.methods.registry import built_in, spec_for
from mpigossip.network.primitives.base import NeighbourPrimitive
from mpigossip.options.table import DEFAULT_METHOD, Settings
from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.results.run_report import explain_stop
from mpigossip.studies.forecast.serial import Serial
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError, option

_WIDEST_SKETCH = 24  # columns
# Of the series for diffusion:
_MOST_WORK = 3 * 10**9  # matrix entries visited: some seconds
_MOST_PRODUCTS = 100_000
_SMALLEST_ERROR = 1e-4  # it gives the squared error, so rounding swamps a much smaller one
_DEVIATIONS = 7.5  # its weights are a bell curve, which is cut off this far out


class Count(NamedTuple):
    iterations: int
    source: str  # given, run, sketch, diffusion or trend
    spread: float = 1  # the truth should be within this factor
    doubt: str | None = None


class Counter:
    """Counts for any settings on one problem. A run that it makes may take `budget` seconds."""

    def __init__(self, serial: Serial, budget: float) -> None:
        self._problem, self._budget = serial.problem, budget
        self._diffusion = cache(self._make_diffusion)
        self._serials = {self._problem.dim: serial}  # by their columns

    def count(self, run: Settings) -> Count:
        if run.iterations is not None:
            return Count(run.iterations, "given")
        spec, dim = spec_for(run), self._problem.dim
        if spec.sparse and spec.dual:  # it has the same iterates, and would only take longer
            run = replace(run, method=DEFAULT_METHOD, params=None)
        if not spec.affine:
            return self._count_on(run, dim)
        # Diffusion extrapolates well. Any other run should reach its end, on one column if need be.
        narrowest = min(dim, _WIDEST_SKETCH if spec.diffuses else 1)
        rough = self._count_on(run, narrowest)
        for width in dim, *range(min(dim, _WIDEST_SKETCH), 0, -1):
            if width > narrowest and self.affordable(run, width) > rough.iterations * rough.spread:
                return self._count_on(run, width)
        return rough

    def affordable(self, run: Settings, width: int) -> int:
        """The iterations on so many columns that fit the budget.

        Their time is a fixed guess, so that a forecast does not depend on this machine's load.
        """
        spec, graph, objective = spec_for(run), self._problem.graph, self._problem.objective
        rows = 0 if spec.sparse else graph.size
        if any(issubclass(kind, NeighbourPrimitive) for kind in spec.primitives):
            rows += len(graph.edges)
        sampling = (run.tau or 0) * ((10 if run.tau == 1 else 30) + 3 * width)
        nanoseconds = sampling + rows * (2 + 2 * width) + (objective.entries if objective else 0)
        if (built_in(run) or BuiltIn).fast_path is BuiltIn.fast_path:  # it steps in Python
            nanoseconds = 50_000 + 3 * nanoseconds
        return max(8, int(1e9 * self._budget / max(20, nanoseconds)))

    def _count_on(self, run: Settings, width: int) -> Count:
        limit = self.affordable(run, width)
        result = self._serial(width).solve(replace(run, window=None, max_iterations=limit))
        trace = result.trace or {}
        steps, errors = trace["iteration"], trace["relative_error"]
        if result.converged and width == self._problem.dim:
            return Count(result.iterations, "run")
        if result.converged:
            # The sketch's error is within about this factor of the real one: 1.15 for 24 columns.
            nearly = steps[np.argmax(errors <= run.tol * 2 ** (width**-0.5))]
            return Count(result.iterations, "sketch", result.iterations / nearly if nearly else 1)
        named = f"with τ = {run.tau}" if run.tau else f"with {run.method}"
        if result.reason != "max-iterations":
            raise InputError(f"{named}, a run would be {explain_stop(result._summary)}")
        count = self._extrapolate(run, steps, errors)
        if not math.isfinite(count):
            raise InputError(
                f"{named}, the error had not begun to fall in the time there was to "
                f"follow it; give {option('iterations', 'K')}, or a larger {option('tau')}"
            )
        # The same forecast from half the run shows how steady it is.
        half = len(steps) // 2 + 1
        count, earlier = max(limit + 1, count), self._extrapolate(run, steps[:half], errors[:half])
        unsteady = min(10, max(count / earlier, earlier / count)) ** 2
        if not spec_for(run).diffuses:
            return Count(math.ceil(count), "trend", max(1.05, (count / limit) ** 0.5) * unsteady)
        if self._problem.weights is None and run.sampler in (None, "uniform", "weighted"):
            return Count(math.ceil(count), "diffusion", 1.05 * unsteady)
        doubt = "the extrapolation knows nothing of these weights or this sampler"
        return Count(math.ceil(count), "diffusion", 1.6 * unsteady, doubt)

    def _extrapolate(self, run: Settings, steps: Array, errors: Array) -> float:
        """The iteration at which the error will reach the tolerance."""
        if spec_for(run).diffuses and errors[-1] < 1 - 1e-9:
            time_to = self._diffusion(run.mixing, run.sampler == "weighted").time_to
            return int(steps[-1]) * time_to(run.tol) / time_to(errors[-1])
        # The lowest error so far goes on falling as it did in the last half.
        lowest, half = np.minimum.accumulate(errors), (len(steps) - 1) // 2
        decay = math.log(lowest[half] / lowest[-1]) / max(1, steps[-1] - steps[half])
        return float(steps[-1] + math.log(lowest[-1] / run.tol) / decay) if decay > 0 else math.inf

    def _make_diffusion(self, mixing: str | None, is_weighted: bool) -> "Diffusion":
        problem = self._problem
        speeds = problem.graph.weights if is_weighted else None
        if mixing:
            speeds = abs(problem.mixing(mixing)).mean(axis=1)
        values = self._serial(min(problem.dim, _WIDEST_SKETCH)).problem.initial
        return Diffusion(self._laplacian(speeds), values)

    def _laplacian(self, speeds: Floats | None = None) -> Matrix:
        graph = self._problem.graph
        speeds = np.ones(len(graph.edges)) if speeds is None else speeds / speeds.max()
        return SparseLaplacian(graph.size, graph.edges, speeds).matrix()

    def _serial(self, width: int) -> Serial:
        if width not in self._serials:
            values = _sketch(_centred(self._problem.initial), self._slow_modes, width)
            self._serials[width] = self._serials[self._problem.dim].with_values(values)
        return self._serials[width]

    @cached_property
    def _slow_modes(self) -> Array:
        """Of the Laplacian, as columns. Rough ones do no harm: they only leave more to chance."""
        size = self._problem.graph.size
        # One more than are needed, as the constant mode is among them.
        start = np.random.default_rng(0).standard_normal((size, min(size, _WIDEST_SKETCH // 2 + 1)))
        steps = min(200, 1 + 2_000_000 // size)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it has not converged
            return np.asarray(lobpcg(self._laplacian(), start, largest=False, maxiter=steps)[1])[
                :, 1:
            ]


def _centred(values: Floats) -> Floats:
    """With a mean of 0, and scaled so that their squares cannot overflow."""
    scaled: Floats = values / (abs(values).max() or 1)
    scaled -= scaled.mean(axis=0)
    return scaled


def _sketch(values: Floats, modes: Array, width: int) -> Floats:
    """So many combinations of the columns. Half of them hold all of the slowest modes.

    The other half are random, and keep a mode's energy only on average. But the slow modes decide a
    long run, so each is scaled back to its energy, and so are all the fast ones together.
    """
    slow = modes.T @ values
    kept = np.linalg.qr(slow[: width // 2].T)[0]
    random = np.random.default_rng(0).standard_normal((values.shape[1], width - kept.shape[1]))
    mixture = np.hstack((kept, (random - kept @ (kept.T @ random)) / math.sqrt(random.shape[1])))

    def narrowed(part: Floats, axis: int | None) -> Floats:
        narrow: Floats = part @ mixture
        before, after = (np.linalg.norm(each, axis=axis, keepdims=True) for each in (part, narrow))
        narrow *= before / (after + 1e-300)
        return narrow

    return modes @ narrowed(slow, axis=1) + narrowed(values - modes @ slow, axis=None)


class Diffusion:
    """The error of diffusion on a graph, ẋ = −Lx, which is what the mean of gossip does.

    With X = I − L/d, ‖exp(−Lt/2d) c‖² = Σ exp(−t) Iⱼ(t) cᵀTⱼ(X)c over all integers j.
    Tⱼ is a Chebyshev polynomial, Iⱼ a Bessel function and d the largest degree. Some √t terms are
    enough, so this reaches times that no run could.
    """

    def __init__(self, laplacian: Matrix, values: Floats) -> None:
        identity = sparse.eye_array(len(values), format="csr")
        self._step = identity - laplacian / laplacian.diagonal().max()
        start = _centred(values)
        start /= np.linalg.norm(start)
        self._vectors = start, self._step @ start
        self._moments = [1.0, np.vdot(*self._vectors)]  # cᵀTⱼ(X)c, for j = 0, 1, …
        products = min(_MOST_PRODUCTS, _MOST_WORK // (self._step.nnz * start.shape[1]))
        self._horizon = max(16.0, (2 * products / _DEVIATIONS) ** 2)

    def time_to(self, error: float) -> float:
        """When the relative error gets there. Out of reach, it goes on falling as it last did."""
        goal, time = math.log(max(error, _SMALLEST_ERROR)), 1.0
        while self._log_error(time) > goal and time < self._horizon:
            time = min(1.25 * time, self._horizon)
        if self._log_error(time) <= goal:
            time = optimize.brentq(lambda t: self._log_error(t) - goal, 0, time, rtol=1e-6)
        if error >= _SMALLEST_ERROR and time < self._horizon:
            return time
        fall = (self._log_error(0.9 * time) - self._log_error(time)) / (0.1 * time)
        return time + (self._log_error(time) - math.log(error)) / fall if fall > 0 else math.inf

    def _log_error(self, time: float) -> float:
        count = 16 + math.ceil(_DEVIATIONS * math.sqrt(time))
        while len(self._moments) < count:
            older, newer = self._vectors
            newest = 2 * (self._step @ newer) - older
            self._vectors = newer, newest
            self._moments.append(2 * np.vdot(newer, newer) - 1)
            self._moments.append(2 * np.vdot(newer, newest) - self._moments[1])
        weights = special.ive(np.arange(count), time)
        weights[1:] *= 2
        return math.log(max(weights @ self._moments[:count] / weights.sum(), 1e-300)) / 2
