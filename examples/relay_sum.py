"""RelaySum: on a tree, every node has the exact mean after as many iterations as its diameter.

python -m mpigossip --method examples/relay_sum.py:RelaySum --graph path:10 --tol 1e-12
"""

import numpy as np

import mpigossip


class RelaySum(mpigossip.Method):
    arc_state = ("heard",)  # the sum and the count of the nodes behind each neighbour

    def start(self, state, network):
        state["own"] = np.column_stack((state["x"], np.ones(len(state["x"]))))
        state["heard"] = np.zeros((len(network.arcs), state["own"].shape[1]))

    def step(self, state, network):
        own, heard = state["own"], state["heard"]
        got, arrived = network.send((own + network.reduce(heard, "sum"))[network.arcs.row] - heard)
        heard[arrived] = got[arrived]
        known = own + network.reduce(heard, "sum")
        state["x"] = known[:, :-1] / known[:, -1:]
