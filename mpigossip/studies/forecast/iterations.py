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
from scipy import sparse, special
from scipy.sparse.linalg import lobpcg

from mpigossip.engine.job import Job
from mpigossip.engine.runner import solve
from mpigossip.engine.windows import MOST_OPERATIONS
from mpigossip.methods.base import BuiltIn
from mpigossip.methods.registry import built_in, spec_for
from mpigossip.network.primitives.base import NeighbourPrimitive
from mpigossip.options.rows import Keywords
from mpigossip.options.table import DEFAULT_METHOD, Settings
from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.results.result import Result
from mpigossip.results.run_report import explain_stop
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError, option

_SKETCH_WIDTH = 24  # columns
# These limit the series that `Diffusion` sums.
_MOST_WORK = 3 * 10**9  # matrix entries visited: some seconds
_MOST_PRODUCTS = 100_000  # of the matrix with the values
_SMALLEST_ERROR = 1e-4  # it gives the squared error, so rounding swamps a much smaller one
_DEVIATIONS = 7.5  # its weights are a bell curve, which is cut off this far out


class Count(NamedTuple):
    """A forecast of a run's iterations, and how it was found."""

    iterations: int
    source: str  # given, run, sketch, diffusion or trend
    spread: float = 1  # the truth should be within this factor
    doubt: str | None = None  # why the user should not trust it, if there is a reason


class Counter:
    """Forecasts the iterations of any settings on one problem.

    Each run that it makes for that may take about `budget` seconds.
    """

    def __init__(self, job: Job, keywords: Keywords, budget: float) -> None:
        self._job, self._problem, self._keywords, self._budget = job, job.problem, keywords, budget
        self._diffusion = cache(self._make_diffusion)

    def count(self, run: Settings) -> Count:
        """Runs the method if the budget allows, and else runs a sketch or extrapolates."""
        if run.iterations is not None:
            return Count(run.iterations, "given")
        spec = spec_for(run)
        # The dual form of block gossip has the same iterates as the primal, and only takes longer.
        if spec.sparse and spec.dual:
            run = replace(run, method=DEFAULT_METHOD, params=None)

        # With momentum, the nodes that were not sampled catch up after each window, so it is long.
        window = (
            10 * self._problem.graph.size if run.tau and spec.follow_x and not spec.own else None
        )

        def try_on(job: Job) -> Result:
            limit = self.affordable(run, job.problem.dim)
            return solve(job, replace(run, window=window, max_iterations=limit))

        result = try_on(self._job)
        if result.converged:
            return Count(result.iterations, "run")
        if spec.affine and self._narrow is not self._job:
            result = try_on(self._narrow)
        trace, done = result.trace or {}, result.iterations
        steps, errors = trace["iteration"], trace["relative_error"]
        if result.converged:  # the sketch's error is within about 15% of the real one
            # The spread is how much sooner the error came within 15% of the tolerance.
            nearly = steps[np.argmax(errors <= 1.15 * run.tol)]
            return Count(done, "sketch", done / nearly if nearly else 1)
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
        count, earlier = max(done + 1, count), self._extrapolate(run, steps[:half], errors[:half])
        unsteady = min(10, max(count / earlier, earlier / count)) ** 2
        if not spec.diffuses:
            return Count(math.ceil(count), "trend", max(1.05, (count / done) ** 0.5) * unsteady)
        if self._problem.weights is None and run.sampler in (None, "uniform", "weighted"):
            return Count(math.ceil(count), "diffusion", 1.05 * unsteady)
        doubt = "the extrapolation knows nothing of these weights or this sampler"
        return Count(math.ceil(count), "diffusion", 1.6 * unsteady, doubt)

    def affordable(self, run: Settings, width: int) -> int:
        """The iterations on so many columns that fit the budget.

        Their time is a fixed guess, so that a forecast does not depend on this machine's load.
        """
        spec, graph, objective = spec_for(run), self._problem.graph, self._problem.objective
        in_python = (built_in(run) or BuiltIn).fast_path is BuiltIn.fast_path
        rows, tau = graph.size, run.tau or 0
        if tau and not in_python:  # it touches the sampled nodes, and with momentum all in a window
            window = MOST_OPERATIONS / ((rows + len(graph.edges)) * width)
            rows = 0 if spec.sparse else min(rows, 8 * tau + round(rows / window))
        if any(issubclass(kind, NeighbourPrimitive) for kind in spec.primitives):
            rows += len(graph.edges)
        sampling = tau * ((10 if tau == 1 else 30) + 3 * width)
        nanoseconds = sampling + rows * (2 + 2 * width) + (objective.entries if objective else 0)
        if in_python:
            nanoseconds = 50_000 + 3 * nanoseconds
        return max(8, int(1e9 * self._budget / max(20, nanoseconds)))

    def _extrapolate(self, run: Settings, steps: Array, errors: Array) -> float:
        """The iteration at which the error will reach the tolerance, or infinity if it never will.

        `errors` are those so far, at the iterations `steps`. For a method that behaves like
        diffusion, the iterations are taken to be proportional to the time that diffusion needs.
        """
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
        return Diffusion(self._laplacian(speeds), self._narrow.problem.initial)

    def _laplacian(self, speeds: Floats | None = None) -> Matrix:
        """The graph's Laplacian. `speeds` weight its edges, and are scaled to a maximum of 1."""
        graph = self._problem.graph
        speeds = np.ones(len(graph.edges)) if speeds is None else speeds / speeds.max()
        return SparseLaplacian(graph.size, graph.edges, speeds).matrix()

    @cached_property
    def _narrow(self) -> Job:
        """The job, on a sketch of its columns if they are many."""
        job, problem = self._job, self._problem
        if problem.dim <= _SKETCH_WIDTH:
            return job
        values = _sketch(_centred(problem.initial), self._laplacian())
        return Job(job.world, replace(problem, initial=values), "auto", self._keywords)


def _centred(values: Floats) -> Floats:
    """With a mean of 0, and scaled so that their squares cannot overflow."""
    scaled: Floats = values / (abs(values).max() or 1)
    scaled -= scaled.mean(axis=0)
    return scaled


def _sketch(values: Floats, laplacian: Matrix) -> Floats:
    """Combinations of the columns. Half of them hold all of the Laplacian's slowest modes.

    The other half are random, and keep a mode's energy only on average. But the slow modes decide a
    long run, so those are kept exactly.
    """
    (size, dim), half, random = values.shape, _SKETCH_WIDTH // 2, np.random.default_rng(0)
    start = random.standard_normal((size, min(size, half + 1)))  # the first mode is constant
    with warnings.catch_warnings():
        # That it has not converged. Rough modes do no harm: they only leave more to chance.
        warnings.simplefilter("ignore")
        modes = lobpcg(laplacian, start, largest=False, maxiter=min(200, 1 + 2_000_000 // size))[1]
    # This is an orthonormal basis of the combinations of columns that hold the slow modes.
    kept = np.linalg.qr(values.T @ modes[:, 1:])[0]
    slow = values @ kept
    rest = (values - slow @ kept.T) @ random.standard_normal((dim, half)) / math.sqrt(half)
    return np.hstack((slow, rest))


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
        # The series can reach this time within its budget of products.
        self._horizon = max(16.0, (2 * products / _DEVIATIONS) ** 2)

    def time_to(self, error: float) -> float:
        """The time at which the relative error falls to `error`.

        Beyond the reach of the series, the error is taken to go on falling at its last rate.
        """
        goal, time = math.log(max(error, _SMALLEST_ERROR)), 1e-6
        while self._log_error(time) > goal and time < self._horizon:
            time *= 1.2
        last = self._log_error(time)
        fall = (self._log_error(time / 1.2) - last) / (time - time / 1.2)
        return time + (last - math.log(error)) / fall if fall > 0 else math.inf

    def _log_error(self, time: float) -> float:
        """The logarithm of the relative error at this time."""
        count = 16 + math.ceil(_DEVIATIONS * math.sqrt(time))
        while len(self._moments) < count:
            older, newer = self._vectors
            newest = 2 * (self._step @ newer) - older
            self._vectors = newer, newest
            # One product gives two moments, as T₂ⱼ = 2Tⱼ² − 1 and T₂ⱼ₊₁ = 2TⱼTⱼ₊₁ − T₁.
            self._moments.append(2 * np.vdot(newer, newer) - 1)
            self._moments.append(2 * np.vdot(newer, newest) - self._moments[1])
        weights = special.ive(np.arange(count), time)
        weights[1:] *= 2  # the terms for j and −j are equal
        return math.log(max(weights @ self._moments[:count] / weights.sum(), 1e-300)) / 2
