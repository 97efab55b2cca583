"""The objectives of tests/stored/objectives-3. Release baf36b5 wrote those by running this file."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import mpigossip

ROWS = np.arange(24)
X = np.column_stack((ROWS % 5 - 2, ROWS * 7 % 11 / 8, np.eye(3)[ROWS % 3], np.eye(4)[ROWS % 4]))
Y = ROWS * 5 % 7 - 2.5


class Redundant(mpigossip.Objective):
    """Least squares with many minimisers."""

    dim = 9

    def gradient(self, x, nodes):
        return [(X[i::4] @ w - 1e6 * Y[i::4]) @ X[i::4] for w, i in zip(x, nodes, strict=True)]


OBJECTIVES = {
    "dense": mpigossip.Logistic(X, Y > 0, l2=0.1, split=ROWS % 3),
    "sparse": mpigossip.LeastSquares(scipy.sparse.csr_array(X), Y, 0, "dirichlet:1", True),
    # That release stored a false minimum for this one.
    "unix-time": mpigossip.LeastSquares(1.7e9 + ROWS[:, None], 20 + ROWS, intercept=True),
    "own": Redundant(),
}


def run(name, **options):
    return mpigossip.run("ring:4", objective=OBJECTIVES[name], method="extra", **options)


if __name__ == "__main__":
    for name in OBJECTIVES:
        run(name, iterations=5, checkpoint=Path(sys.argv[1], name))
