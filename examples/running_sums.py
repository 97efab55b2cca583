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
        share = state["mass"] / (1 + network.reduce(network.arcs.outgoing, "sum"))[:, None]
        state["sent"] += share
        got, arrived = network.send(state["sent"][network.arcs.row])
        heard = np.where(arrived[:, None], got, state["heard"])
        state["mass"] = mass = share + network.reduce(heard - state["heard"], "sum")
        state["x"], state["heard"] = mass[:, :-1] / mass[:, -1:], heard
