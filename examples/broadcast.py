"""Broadcast gossip: a random node wakes, and its neighbours move towards it. The mean drifts.

python -m mpigossip --method examples/broadcast.py:Broadcast --graph torus:4x4 --target agreement
"""

import mpigossip


class Broadcast(mpigossip.Method):
    def __init__(self, gamma=0.5):
        self.gamma = gamma  # the share of its own value that a listener keeps

    def step(self, state, network):
        row, x = network.arcs.row, state["x"]
        awake = network.rng.integers(network.size)
        got, arrived = network.send(x[row], where=network.nodes[row] == awake)
        x[row[arrived]] = self.gamma * x[row[arrived]] + (1 - self.gamma) * got[arrived]
