"""How many iterations a run takes. The seed fixes that, so one process can find it out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.runner import solve
from mpigossip.methods.base import BuiltIn
from mpigossip.methods.registry import built_in, spec_for
from mpigossip.network.primitives.average import Average
from mpigossip.options.rows import Keywords
from mpigossip.options.table import DEFAULT_METHOD, Settings
from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.results.run_report import explain_stop
from mpigossip.studies.forecast.diffusion import Diffusion
from mpigossip.studies.forecast.sketch import COLUMNS, sketch
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option

_SKETCH_ERROR = 1.1  # a sketch's error norm is within this factor of the real one


@dataclass(frozen=True)
class Count:
    iterations: int
    source: str  # given, run, sketch, diffusion or trend
    spread: float = 1  # the truth should be within this factor
    doubt: str | None = None


class Counter:
    """Counts for any settings on the problem of a job that has one rank."""

    def __init__(self, job: Job, options: Keywords) -> None:
        self._job, self._problem, self._options = job, job.problem, options
        self._diffusions: dict[tuple[str | None, bool], Diffusion] = {}

    @cached_property
    def _narrow_job(self) -> Job:
        narrow = replace(self._problem, initial=sketch(self._problem))
        return Job(self._job.world, narrow, "auto", self._options)

    def count(self, run: Settings, budget: float) -> Count:
        """A run that would take more than about `budget` seconds is sketched, or extrapolated."""
        if run.iterations is not None:
            return Count(run.iterations, "given")
        # The dual method has the same iterates, and would only take longer.
        if spec_for(run).sparse and spec_for(run).dual:
            run = replace(run, method=DEFAULT_METHOD, params=None)
        run, dim = replace(run, window=None), self._problem.dim
        if dim > COLUMNS and spec_for(run).affine:
            rough = self._run(self._narrow_job, run, budget, "sketch")
            if rough.iterations * self._seconds_each(run, dim) > budget / 4:
                return rough
        return self._run(self._job, run, budget, "run")

    def affordable(self, run: Settings, budget: float) -> int:
        """The iterations of the real problem that take about `budget` seconds."""
        return max(8, int(budget / self._seconds_each(run, self._problem.dim)))

    def _seconds_each(self, run: Settings, dim: int) -> float:
        """A fixed guess, so that a forecast does not depend on this machine's load."""
        spec, graph = spec_for(run), self._problem.graph
        rows = 0 if spec.sparse else graph.size
        on_all_edges = any(kind.follows_edges and kind is not Average for kind in spec.primitives)
        rows += len(graph.edges) * on_all_edges
        nanoseconds = (run.tau or 0) * ((10 if run.tau == 1 else 30) + 3 * dim) + rows * (
            2 + 2 * dim
        )
        nanoseconds += self._problem.objective.entries if self._problem.objective else 0
        in_python = (built_in(run) or BuiltIn).fast_path is BuiltIn.fast_path
        return 1e-9 * (50_000 + 3 * nanoseconds if in_python else max(nanoseconds, 20))

    def _run(self, job: Job, run: Settings, budget: float, source: str) -> Count:
        limit = max(8, int(budget / self._seconds_each(run, job.problem.dim)))
        result = solve(job, replace(run, max_iterations=limit))
        trace = result.trace or {}
        steps, errors = trace["iteration"], trace["relative_error"]
        if result.converged:
            nearly = steps[np.argmax(errors <= _SKETCH_ERROR * run.tol)]
            return Count(
                result.iterations,
                source,
                result.iterations / max(1, nearly) if source == "sketch" and nearly else 1,
            )
        named = f"with τ = {run.tau}" if run.tau else f"with {run.method}"
        if result.reason != "max-iterations":
            raise InputError(f"{named}, a run would be {explain_stop(result._summary)}")
        diffuses = spec_for(run).diffuses
        extrapolate = partial(self._by_diffusion, run) if diffuses else _by_trend
        # The same forecast from half the run shows how steady it is.
        ends = len(steps), len(steps) // 2 + 1
        count, earlier = (extrapolate(steps[:end], errors[:end], run.tol) for end in ends)
        if not math.isfinite(count):
            raise InputError(
                f"{named}, the error had not begun to fall in the time there was to "
                f"follow it; give {option('iterations', 'K')}, or a larger {option('tau')}"
            )
        count = max(limit + 1, count)
        unsteady = min(10, max(count / earlier, earlier / count)) ** 2
        spread = (1.05 if diffuses else max(1.05, (count / limit) ** 0.5)) * unsteady
        doubt = None
        if diffuses and (
            self._problem.weights is not None or run.sampler not in (None, "uniform", "weighted")
        ):
            spread, doubt = (
                1.5 * spread,
                "the extrapolation knows nothing of these weights or this sampler",
            )
        return Count(math.ceil(count), "diffusion" if diffuses else "trend", spread, doubt)

    def _by_diffusion(self, run: Settings, steps: Array, errors: Array, tol: float) -> float:
        if errors[-1] > 1 - 1e-9:
            return math.inf
        problem, key = self._problem, (run.mixing, run.sampler == "weighted")
        if key not in self._diffusions:
            graph = problem.graph
            speeds = (
                graph.weights
                if key[1]
                else abs(problem.mixing(run.mixing)).mean(axis=1)
                if run.mixing
                else None
            )
            speeds = np.ones(len(graph.edges)) if speeds is None else speeds / speeds.max()
            values = self._narrow_job.problem if problem.dim > COLUMNS else problem
            self._diffusions[key] = Diffusion(
                SparseLaplacian(graph.size, graph.edges, speeds), values.initial
            )
        diffusion = self._diffusions[key]
        return int(steps[-1]) * diffusion.time_to(tol) / diffusion.time_to(float(errors[-1]))


def _by_trend(steps: Array, errors: Array, tol: float) -> float:
    """The lowest error so far goes on falling as it did in the last half."""
    lowest, half = np.minimum.accumulate(errors), (len(steps) - 1) // 2
    decay = math.log(lowest[half] / lowest[-1]) / max(1, steps[-1] - steps[half])
    return float(steps[-1] + math.log(lowest[-1] / tol) / decay) if decay > 0 else math.inf
