"""The time and memory of logistic regression on a million sparse samples and 1,000 nodes.

mpiexec -n 2 python benchmarks/sparse_samples.py [UNKNOWNS [ITERATIONS]]
"""

import sys
import time

import numpy as np
import scipy.sparse
from baselines import WORLD
from job import peaks

import mpigossip

SAMPLES, ENTRIES = 1_000_000, 20  # of each sample, that are not 0


def objective(unknowns):
    generator = np.random.default_rng(0)
    columns = generator.integers(unknowns, size=SAMPLES * ENTRIES, dtype=np.int32)
    starts = np.arange(0, len(columns) + 1, ENTRIES, dtype=np.int32)
    entries = generator.normal(size=len(columns)) / ENTRIES**0.5
    features = scipy.sparse.csr_array((entries, columns, starts), (SAMPLES, unknowns))
    margins = features @ generator.normal(size=unknowns) + generator.logistic(size=SAMPLES)
    return mpigossip.Logistic(features, margins > 0, l2=1e-4)


def main(unknowns=1000, iterations=50):
    given = objective(unknowns) if WORLD.rank == 0 else None
    WORLD.Barrier()
    began = time.perf_counter()
    result = mpigossip.run(
        "torus:25x40", objective=given, method="gradient-tracking", iterations=iterations
    )
    seconds, memory = time.perf_counter() - began, peaks()
    if WORLD.rank == 0:
        print(
            f"{seconds:.1f} s in all, and {result.seconds / iterations * 1000:.0f} ms an iteration;"
            f" peak memory {' + '.join(f'{peak / 1e9:.2f}' for peak in memory)} GB"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
