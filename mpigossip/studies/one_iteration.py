"""One iteration of the engine, kept whole so that it can be drawn."""

from dataclasses import dataclass, replace
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.engine.job import Job
from mpigossip.network.sampling.samplers import run_sampler
from mpigossip.options.table import Settings
from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Iteration:
    graph: Graph
    sampled: Array  # rows of `graph.edges`
    components: Array  # of each node, from 1; 0 if no sampled edge touches it
    before: Floats
    after: Floats

    def node_columns(self) -> dict[str, Any]:
        return {
            "node": self.graph.node_labels(),
            "component": [int(number) or None for number in self.components],
            "before": self.before,
            "after": self.after,
        }

    def edge_columns(self) -> dict[str, Any]:
        ends = self.graph.edges[self.sampled]
        source, target = self.graph.node_labels()[ends].T
        return {"source": source, "target": target, "component": self.components[ends[:, 0]]}


def first_iteration(job: Job, settings: Settings) -> Iteration | None:
    """Collective. `settings` must be resolved. The answer is on rank 0."""
    result = job.solve(replace(settings, iterations=1, max_iterations=None))
    if job.problem is None:
        return None
    graph, factory = job.problem.graph, run_sampler(job.problem, settings)
    assert factory is not None and result.values is not None
    sampled = factory().draw(0, 1)[0].copy()
    touched = np.unique(graph.edges[sampled])
    roots = core.component_roots(graph.size, graph.edges[sampled])
    components = np.zeros(graph.size, int)
    components[touched] = 1 + np.unique(roots[touched], return_inverse=True)[1]
    return Iteration(graph, sampled, components, job.problem.initial[:, 0], result.values[:, 0])
