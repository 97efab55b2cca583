"""Gradient descent whose allreduce meets failing links. Run it with every edge sampled."""

import mpigossip


class TreeSumDescent(mpigossip.Method):
    """A sum over the links that work may miss a node, so each gradient is followed by several."""

    def __init__(self, step=1.0, momentum=0.0, sums=3):
        self.alpha, self.beta, self.sums = step, momentum, sums

    def start(self, state, network):
        state["v"] = 0 * state["x"]

    def step(self, state, network):
        if network.iteration % self.sums == 0:
            state["v"] = self.beta * state["v"] + network.gradient(state["x"])
            state["x"] -= self.alpha * state["v"]
        state["x"] = network.average(state["x"])
