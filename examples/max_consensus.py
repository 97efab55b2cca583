"""Max-consensus: a node takes the largest value that it hears, and tells a neighbour only news.

python -m mpigossip --method examples/max_consensus.py:Maximum --graph ring:12 --target 12
"""

import numpy as np

import mpigossip


class Maximum(mpigossip.Method):
    arc_state = ("told",)

    def start(self, state, network):
        state["told"] = np.full((len(network.arcs), state["x"].shape[1]), -np.inf)

    def step(self, state, network):
        rows = state["x"][network.arcs.row]
        news = (rows > state["told"]).any(axis=1) & network.arcs.up
        got, arrived = network.send(rows, where=news)
        state["told"][news] = rows[news]
        heard = network.reduce(np.where(arrived[:, None], got, -np.inf), "max")
        state["x"] = np.maximum(state["x"], heard)
