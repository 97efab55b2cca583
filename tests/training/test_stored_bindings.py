"""States of bindings that an earlier release wrote load, and go on as that release went on.

For each case and rank, tests/stored/bindings-1.json has the arrays and the state after five steps
of `train`, and the arrays and the bytes sent after four more.
"""

import json

import numpy as np
import pytest
from launching import TESTS, on_ranks

from mpigossip import Gossip, Method

pytestmark = pytest.mark.mpi


class Views(Method):
    """It has a constant on self, a row for each arc, and entries that share memory."""

    arc_state = ("heard",)

    def __init__(self, pull=0.1):
        self.pull = pull

    def start(self, state, network):
        self.anchor = state["x"].copy()
        state["heard"] = np.zeros((len(network.arcs), state["x"].shape[1]))

    def step(self, state, network):
        x = state["x"]
        state["heard"] = (state["heard"] + network.send(x[network.arcs.row])[0]) / 2
        state["both"] = np.c_[network.mix(x), network.reduce(state["heard"], "max")]
        state["mixed"], state["top"] = np.hsplit(state["both"], 2)
        state["x"] = state["mixed"] + self.pull * (self.anchor - state["top"])


ONE_WAY = {"graph": [(0, 1), (1, 2), (2, 0), (0, 2)], "directed": True}
CASES = {
    "rbk": {"tau": 1, "drop": 0.2},
    "momentum": {"momentum": 0.3, "exchange": "p2p", "schedule": "seeded"},
    "accelerated": {"method": "accelerated"},
    "chebyshev": {"method": "chebyshev"},
    "linear": {"method": "linear", "mixing": np.array([[3, 1, 0], [1, 2, 1], [0, 1, 3]]) / 4},
    "choco": {"method": "choco", "compress": "top:0.3"},
    "one-peer": {"method": "one-peer"},
    "ceca": {"method": "ceca"},
    "own": {"method": Views(0.2)},
    "push-sum": {"method": "push-sum"},
    "directed push-sum": {"method": "push-sum", **ONE_WAY},
    "async": {"method": "async"},
}
MODULE_CASES = ("one-peer", "ceca", "choco")


def plain_arrays(rank):
    """Returns what is bound, and the arrays that training changes."""
    arrays = [np.arange(5.0) * rank, np.arange(2, dtype=np.float32) - rank]
    return {"weight": arrays[0], "bias": arrays[1]}, arrays


def a_module(rank):
    """It has a frozen parameter and a buffer."""
    import torch

    model = torch.nn.Module()
    model.frozen = torch.nn.Parameter(torch.ones(3), requires_grad=False)
    model.weight = torch.nn.Parameter(torch.arange(4.0) * rank)
    model.register_buffer("mean", torch.full((2,), float(rank)))
    return model, [tensor.detach().numpy() for tensor in (model.weight, model.mean)]


def train(bound, arrays, rank, steps):
    for step in steps:
        for array in arrays:
            array += (step + rank) / 8
        bound.step()


def stored(name, rank):
    def array_or_dict(entry):
        return np.array(entry["numbers"], entry["dtype"]) if "numbers" in entry else entry

    text = (TESTS / "stored" / "bindings-1.json").read_text()
    return json.loads(text, object_hook=array_or_dict)[name][rank]


def resumed(name, sample, make, rank, further=0):
    given, arrays = make(rank)
    with Gossip(**{"graph": "path:3", "seed": 3} | CASES[name]) as gossip:
        bound = gossip.bind(given)
        for array, numbers in zip(arrays, sample["arrays"], strict=True):
            array[:] = numbers
        bound.load_state_dict(sample["state"])
        assert gossip.iterations == 5
        train(bound, arrays, rank, range(5, 9))
        bound.step(further)
    return np.concatenate(arrays), gossip.cost["average"]["bytes"]


def assert_goes_on_alike(name, sample, make, rank):
    numbers, sent = resumed(name, sample, make, rank)
    np.testing.assert_allclose(numbers, np.concatenate(sample["later"]), 1e-6, err_msg=name)
    assert sent == sample["bytes"], name


def of_arrays():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    # The mean of the first values, and of all nine updates.
    mean = np.concatenate(plain_arrays(1)[1]) + sum(step + 1 for step in range(9)) / 8
    for name in CASES:
        sample = stored(name, comm.rank)
        if "push-sum" in name:  # its partners were random then, but the sums and weights hold
            numbers, _ = resumed(name, sample, plain_arrays, comm.rank, further=150)
            np.testing.assert_allclose(numbers, mean, 1e-5)
        elif name == "async":
            numbers, _ = resumed(name, sample, plain_arrays, comm.rank)
            np.testing.assert_allclose(comm.allreduce(numbers) / 3, mean, 1e-5)
        else:
            assert_goes_on_alike(name, sample, plain_arrays, comm.rank)


def test_stored_states_of_arrays_go_on():
    on_ranks(3, of_arrays)


def of_a_module():
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    for name in MODULE_CASES:
        assert_goes_on_alike(name, stored(f"{name}, module", rank), a_module, rank)


@pytest.mark.slow
def test_stored_states_of_a_module_go_on():
    pytest.importorskip("torch")
    on_ranks(3, of_a_module)
