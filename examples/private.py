"""Privacy-preserving consensus: each node hides its value in Gaussian noise that sums to zero.

python -m mpigossip --method examples/private.py:Private --graph torus:4x4 --tol 1e-6
"""

import numpy as np

import mpigossip


class Private(mpigossip.Method):
    def __init__(self, sigma=1.0, phi=0.9):
        self.sigma, self.phi = sigma, phi  # the first noise, and its decay

    def start(self, state, network):
        state["noise"] = np.zeros_like(state["x"])  # all that the node has added so far

    def step(self, state, network):
        u, v = (network.random(state["x"].shape[1]) for _ in range(2))
        normal = np.sqrt(-2 * np.log1p(-u)) * np.cos(2 * np.pi * v)
        noise = self.sigma * self.phi**network.iteration * normal
        state["x"], state["noise"] = network.mix(state["x"] + noise - state["noise"]), noise
