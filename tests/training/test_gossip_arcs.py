"""A user's method in a Gossip: arcs, links that fail, and the state that it keeps."""

import copy
import warnings

import networkx as nx
import numpy as np
import pytest
from launching import ROOT, on_ranks

from mpigossip import Gossip, InputError, Method, run

pytestmark = pytest.mark.mpi

EDGES = [(0, 1), (0, 2), (0, 3), (1, 2)]  # so the ranks have different numbers of arcs
EVERYONE = np.random.default_rng(0).normal(size=(4, 3))


class ADMM(Method):
    arc_state = ("z",)

    def start(self, state, network):
        state["c"] = state["x"].copy()
        state["z"] = np.zeros((len(network.arcs), state["x"].shape[1]))

    def step(self, state, network):
        x = (state["c"] + network.reduce(state["z"], "sum")) / (1 + 0.5 * network.degrees[:, None])
        got, arrived = network.send(x[network.arcs.row] - state["z"])
        state["x"], state["z"] = x, np.where(arrived[:, None], (state["z"] + got) / 2, state["z"])


class Broadcast(Method):
    """One node wakes up, and each neighbour goes a random part of the way to its value."""

    def step(self, state, network):
        arcs, x = network.arcs, state["x"]
        awake = network.nodes[arcs.row] == network.rng.integers(network.size)
        got, arrived = network.send(x[arcs.row], where=awake)
        share = network.random(1, per="edge") * network.random(1, per="arc") * arrived[:, None]
        state["x"] = x + network.reduce(share * (got - x[arcs.row]), "sum")


class Differences(Method):
    def step(self, state, network):
        arcs, x = network.arcs, state["x"]
        got, _ = network.send(x[arcs.row])
        gaps = (arcs.weight * arcs.up)[:, None] * (got - x[arcs.row])
        state["x"] = x + network.reduce(gaps, "sum")


class Anchored(Method):
    """It keeps a constant on self, which depends on the first values."""

    def __init__(self, pull=0.1):
        self.pull = pull

    def start(self, state, network):
        self.anchor = state["x"].copy()

    def step(self, state, network):
        state["x"] = network.mix(state["x"]) + self.pull * (self.anchor - state["x"])


class Alias(Method):
    def start(self, state, network):
        state["y"] = state["x"]

    def step(self, state, network):
        state["y"][:] = network.mix(state["y"])


class Views(Method):
    def step(self, state, network):
        if "z" not in state:
            state["z"] = np.c_[state["x"], 1.0]
            state["sum"], state["w"] = state["z"][:, :-1], state["z"][:, -1:]
        state["z"] /= 2
        state["z"] += network.push(state["z"])
        state["x"] = state["sum"] / state["w"]


class Mirrored(Method):
    def step(self, state, network):
        state["a"] = state["x"].copy()
        state["b"] = state["a"][:, ::-1]


class Largest(Method):
    def step(self, state, network):
        state["x"] = np.maximum(state["x"], network.shift(state["x"], 1))


def stepped(row, steps, saved=None, graph=EDGES, **way):
    """Returns the row after these steps, the binding's state, and the bytes that this rank sent."""
    with Gossip(graph, seed=5, **way) as gossip:
        bound = gossip.bind(row := row.copy())
        if saved:
            bound.load_state_dict(copy.deepcopy(saved))
        for _ in range(steps):
            bound.step()
    return row, bound.state_dict(), gossip.cost["average"]["bytes"]


def admm_is_that_of_plain_numpy(comm):
    adjacent = nx.to_numpy_array(nx.Graph(EDGES))[..., None]
    z = np.zeros((4, 4, 3))
    for _ in range(6):
        x = (EVERYONE + z.sum(axis=1)) / (1 + 0.5 * adjacent.sum(axis=1))
        z = adjacent * (z + (x[:, None] - z).transpose(1, 0, 2)) / 2
    row, _, sent = stepped(EVERYONE[comm.rank], 6, method=ADMM)
    np.testing.assert_allclose(row, x[comm.rank])
    assert sent == 6 * adjacent[comm.rank].sum() * row.nbytes


def every_way_is_that_of_run_and_resumes(comm):
    failing = {"drop": 0.4, "drop_length": 2}
    one_way = {"graph": [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)], "directed": True}
    ways = [{"method": kind, **failing} for kind in (ADMM, Differences, "metropolis")]
    ways += [{"method": kind} for kind in (Broadcast, Anchored, Alias, Views)]
    ways += [{"method": Broadcast, **one_way}]
    for way in ways:
        whole = run(**{"graph": EDGES, **way}, values=EVERYONE, iterations=9, seed=5)
        expected = comm.scatter(whole.values)
        for dtype in (np.float32, np.float64):
            first = EVERYONE[comm.rank].astype(dtype)
            unbroken, _, sent = stepped(first, 9, **way)
            np.testing.assert_allclose(unbroken, expected, atol=50 * np.finfo(dtype).eps)
            row, saved, _ = stepped(first, 4, **way)
            resumed, _, same = stepped(row, 5, saved, **way)
            assert (resumed.tobytes(), same) == (unbroken.tobytes(), sent), way
        assert comm.allreduce(sent) == whole.cost["average"]["bytes"], way


def what_cannot_work_is_named(comm):
    row, saved, _ = stepped(EVERYONE[comm.rank], 2, method=Anchored(0.1))
    with pytest.raises(InputError, match="pull"):
        stepped(row, 1, saved, method=Anchored(0.2))
    with pytest.raises(InputError, match=r"state\['a'\] and state\['b'\] share memory"):
        stepped(row, 1, method=Mirrored)
    with pytest.raises(InputError, match="drop_length"):
        Gossip(drop_length=2)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        stepped(row, 1, method=Largest, drop=0.5)
    expected = [True] if comm.rank == 0 else []
    assert ["never met a link" in str(each.message) for each in told] == expected


def each_binding_has_its_own_constants(comm):
    with Gossip(EDGES, method=Anchored) as gossip:
        rows = [EVERYONE[comm.rank] * scale for scale in (1, 2)]
        for bound in [gossip.bind(row) for row in rows] * 3:
            bound.step()
    np.testing.assert_allclose(2 * rows[0], rows[1])


class InPlace(Method):
    """It looks at state["x"], but only to overwrite it."""

    def start(self, state, network):
        state["own"] = state["x"].copy()

    def step(self, state, network):
        state["own"] = network.mix(state["own"])
        state["x"][:] = state["own"].reshape(state["x"].shape)


class Late(Method):
    """An update reaches the estimate only in the step after."""

    def start(self, state, network):
        state["sent"] = state["x"].copy()

    def step(self, state, network):
        state["x"], state["sent"] = network.average(state["sent"]), state["x"]


def a_method_that_discards_updates_is_named(comm):
    def warnings_of(method, update):
        row = np.full(2, comm.rank / 3, np.float16)
        with warnings.catch_warnings(record=True) as told, Gossip(EDGES, method=method) as gossip:
            warnings.simplefilter("always")
            bound = gossip.bind(row)
            for _ in range(4):
                row += update
                bound.step()
        return [str(each.message) for each in told]

    examples = [f"{ROOT}/examples/{name}" for name in ("relay_sum.py:RelaySum", "admm.py:ADMM")]
    for method in (*examples, InPlace, Views):
        (message,) = warnings_of(method, update=1)
        assert "throws away the updates" in message
        assert not warnings_of(method, update=0)
        assert len(warnings_of(method, update=comm.rank % 2)) == comm.rank % 2
    for method in (Broadcast, Differences, Anchored, Alias, Largest, Late):
        assert not warnings_of(method, update=1), method
    with Gossip(EDGES, method=Differences) as own, Gossip(EDGES, method="metropolis") as built_in:
        rows = [EVERYONE[comm.rank].copy() for _ in range(2)]
        for gossip, row in zip((own, built_in), rows, strict=True):
            for _ in range(3):  # trying the method out leaves no trace
                row += comm.rank
                gossip.step(row)
    np.testing.assert_allclose(*rows)
    assert own.cost["average"]["bytes"] == built_in.cost["average"]["bytes"]


def on_four():
    from mpi4py import MPI

    for check in (
        admm_is_that_of_plain_numpy,
        every_way_is_that_of_run_and_resumes,
        what_cannot_work_is_named,
        each_binding_has_its_own_constants,
        a_method_that_discards_updates_is_named,
    ):
        check(MPI.COMM_WORLD)


def test_on_four_ranks():
    on_ranks(4, on_four)
