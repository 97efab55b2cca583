"""Push-sum with running sums: the next message on a link makes up for those that were lost.

python -m mpigossip --method examples/running_sums.py:RunningSums --graph torus:4x4 --drop 0.5
"""

import numpy as np

import mpigossip


class RunningSums(mpigossip.Method):
    arc_state = ("heard",)

    def start(self, state, network):
        state["mass"] = mass = np.column_stack((state["x"], np.ones(len(state["x"]))))
        state["sent"] = np.zeros_like(mass)
        state["heard"] = np.zeros((len(network.arcs), mass.shape[1]))

    def step(self, state, network):
        mass, ways_out = state["mass"], network.reduce(network.arcs.outgoing, "sum")[:, None]
        # A node that has long been cut off keeps its last weight, which the sums would round away.
        share = np.where(mass[:, -1:] > 1e-5, mass / (1 + ways_out), 0)
        state["sent"] += share
        got, arrived = network.send(state["sent"][network.arcs.row])
        heard = np.where(arrived[:, None], got, state["heard"])
        mass += network.reduce(heard - state["heard"], "sum") - ways_out * share
        state["x"], state["heard"] = mass[:, :-1] / mass[:, -1:], heard
