"""Relaxed ADMM for the least-squares fit to the nodes' values. It outlives links that fail.

python -m mpigossip --method examples/admm.py:ADMM --graph torus:4x4 --drop 0.3
"""

import numpy as np

import mpigossip


class ADMM(mpigossip.Method):
    arc_state = ("z",)

    def __init__(self, rho=0.5, alpha=0.5):
        self.rho, self.alpha = rho, alpha  # the penalty and the relaxation

    def start(self, state, network):
        state["c"] = state["x"].copy()
        state["z"] = np.zeros((len(network.arcs), state["x"].shape[1]))

    def step(self, state, network):
        z = state["z"]
        x = (state["c"] + network.reduce(z, "sum")) / (1 + self.rho * network.degrees[:, None])
        got, arrived = network.send(2 * self.rho * x[network.arcs.row] - z)
        state["x"], state["z"] = x, np.where(arrived[:, None], z + self.alpha * (got - z), z)
