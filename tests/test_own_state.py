"""A user's method resumes to its unbroken result, or is refused early."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from launching import on_ranks

from mpigossip import InputError, Method, resume, run


class ViewsFromStart(Method):
    """Push-sum, with its sums and its weights as views of one array."""

    order = "C"

    def start(self, state, network):
        z = np.column_stack((state["x"], np.ones(len(network.nodes))))
        state["z"] = z = np.array(z, order=self.order)
        state["sum"], state["w"] = z[:, :-1], z[:, -1:]

    def step(self, state, network):
        state["z"] /= 2
        state["z"] += network.push(state["z"])
        state["x"] = state["sum"] / state["w"]


class ViewsByColumns(ViewsFromStart):
    order = "F"


class ViewsFromSteps(ViewsFromStart):
    """It makes them anew in every step, and relies on them in the next."""

    def step(self, state, network):
        super().step(state, network)
        state["z"] = z = np.array(state["z"], order=self.order)
        state["sum"], state["w"] = z[:, :-1], z[:, -1:]


class ViewOnSelf(Method):
    def start(self, state, network):
        self.estimate = state["x"][:]

    def step(self, state, network):
        self.estimate[:] = network.mix(self.estimate)


class EstimateIsAView(Method):
    def start(self, state, network):
        state["both"] = np.column_stack((state["x"], state["x"]))
        state["x"] = state["both"][:, :1]

    def step(self, state, network):
        state["both"][:] = network.mix(state["both"])


class Alias(Method):
    def start(self, state, network):
        state["y"] = state["x"]

    def step(self, state, network):
        state["y"][:] = network.mix(state["y"])


class OddKeys(Method):
    def start(self, state, network):
        for place, name in enumerate(("x.npy", "a/b", "", "é\0")):
            state[name] = state["x"] * place

    def step(self, state, network):
        state["x"] = network.mix(state["x"] + 1e-3 * (state["a/b"] - state["x.npy"]))


SHARING = (ViewsFromStart, ViewsByColumns, ViewsFromSteps, ViewOnSelf, EstimateIsAView, Alias)


@pytest.mark.parametrize("kind", SHARING)
def test_shared_memory_outlives_an_undone_window(kind):
    twin = "push-sum" if issubclass(kind, ViewsFromStart) else "metropolis"
    expected, found = (run("grid:3x4", method=each, tol=1e-6) for each in (twin, kind))
    assert found.to_dict()["undone"]["seconds"] > 0
    assert found.iterations == expected.iterations
    np.testing.assert_allclose(found.values, expected.values, atol=1e-12)


def resumes_unbroken(folder, begins=True, comm=None):
    for kind in (*SHARING, OddKeys):
        saved = Path(folder, kind.__name__)
        unbroken = run("path:3", method=kind, iterations=12)
        if begins:
            run("path:3", method=kind, iterations=5, checkpoint=saved, comm=comm)
        resumed = resume(saved, method=kind, iterations=12)
        if resumed.values is not None:
            np.testing.assert_allclose(resumed.values, unbroken.values, atol=1e-12)


def test_views_aliases_and_odd_keys_resume(tmp_path):
    resumes_unbroken(tmp_path)


def test_views_that_no_shard_could_hold_are_refused_by_name(tmp_path):
    kind = type("Columns", (ViewsFromSteps,), {"order": "F"})
    with pytest.raises(InputError, match=r"state\['sum'\] and state\['z'\] share"):
        run("ring:5", method=kind, iterations=500, checkpoint=tmp_path)


class HeavyBall(Method):
    def start(self, state, network):
        state["before"] = state["x"].copy()

    def step(self, state, network):
        x = state["x"]
        state["x"], state["before"] = network.mix(x) + self.beta * (x - state["before"]), x


class Renamed(HeavyBall):
    def __init__(self, momentum=0.3):
        self.beta = momentum


class Halved(HeavyBall):
    def __init__(self, beta=0.3):
        self.beta = beta / 2


class Derived(Halved):
    def __init__(self, share=0.3, **more):
        super().__init__(share * more.get("times", 1))


@dataclass
class Fields(HeavyBall):
    beta: float = 0.3


@pytest.mark.parametrize(
    ("method", "params"),
    [
        (Renamed(0.5), {"momentum": 0.5}),
        (Halved(beta=0.5), {"beta": 0.5}),
        (Derived(0.25, times=2), {"share": 0.25, "times": 2}),
        (Fields(0.5), {"beta": 0.5}),
    ],
)
def test_the_parameters_are_those_that_the_constructor_was_given(method, params, tmp_path):
    unbroken = run("ring:12", method=method, iterations=20)
    run("ring:12", method=method, iterations=5, checkpoint=tmp_path)
    with pytest.raises(InputError, match="contradicts"):
        resume(tmp_path, method=type(method)(0.9), iterations=20)
    resumed = resume(tmp_path, method=type(method), iterations=20)
    np.testing.assert_array_equal(resumed.values, unbroken.values)
    assert resumed.to_dict()["params"] == params


def test_an_argument_that_no_checkpoint_holds_must_be_given_again(tmp_path):
    unbroken = run("ring:12", method=Renamed(np.array([0.5])), iterations=20)
    run("ring:12", method=Renamed(np.array([0.5])), iterations=5, checkpoint=tmp_path)
    for other in (Renamed, Renamed(np.array([0.6]))):
        with pytest.raises(InputError, match="momentum="):
            resume(tmp_path, method=other, iterations=20)
    resumed = resume(tmp_path, method=Renamed(np.array([0.5])), iterations=20)
    np.testing.assert_array_equal(resumed.values, unbroken.values)


def test_an_attribute_that_was_set_later_is_reported():
    method = Halved(0.5)
    method.beta = 0.1
    assert run("ring:5", method=method, iterations=1).to_dict()["params"] == {"beta": 0.1}


class Uneven(Method):
    def __init__(self, fault):
        self.fault = fault

    def start(self, state, network):
        is_first, rows = 0 in network.nodes, len(network.nodes)
        if self.fault == "dtype":
            state["s"] = np.ones(rows, int if is_first else float)
        elif self.fault == "width":
            state["s"] = np.ones((rows, 1 + is_first))
        elif self.fault == "key" and is_first:
            state["s"] = np.ones(rows)

    def step(self, state, network):
        state["x"] = network.mix(state["x"])
        if self.fault == "later" and 0 not in network.nodes:
            state["s"] = np.ones(len(network.nodes))


def ranks_that_differ(folder):
    from mpi4py import MPI

    world, alone = MPI.COMM_WORLD, MPI.COMM_SELF
    expected = run("path:8", method="metropolis", iterations=500)
    for fault in ("dtype", "width", "key", "later"):
        found = run("path:8", method=Uneven(fault), iterations=500)
        assert found.relative_error == pytest.approx(expected.relative_error, abs=1e-14)
        with pytest.raises(InputError, match=r"state\['s'\] .* on rank 0, and .* on rank 1"):
            run("path:8", method=Uneven(fault), iterations=10**9, checkpoint=Path(folder, fault))
    for beta in (0.3 + 0.1 * world.rank, np.array([0.1 * world.rank])):
        for kind in (Renamed, Fields):
            with pytest.raises(InputError, match=r"on rank 0, and .* on rank 1"):
                run("ring:12", method=kind(beta), iterations=20)
    resumes_unbroken(Path(folder, "same"))
    resumes_unbroken(Path(folder, "spread"), begins=world.rank == 0, comm=alone)


@pytest.mark.mpi
def test_on_four_ranks(tmp_path):
    on_ranks(4, ranks_that_differ, tmp_path)
