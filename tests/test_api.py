"""`mpigossip.run` as a library: its inputs, its refusals and its manners."""

import signal
import sys
import threading

import networkx as nx
import numpy as np
import pytest
from launching import on_ranks

import mpigossip
from mpigossip import InputError, run
from mpigossip.problem.graph import load_graph
from mpigossip.problem.graphs.partition import partition


def test_every_form_of_a_graph_gives_the_same_run():
    ring, values = nx.cycle_graph(9), np.arange(9.0) ** 2
    forms = ["ring:9", ring, nx.to_scipy_sparse_array(ring), np.array(ring.edges)[::-1, ::-1]]
    results = [run(form, values, tau=2) for form in forms]
    for result in results:
        np.testing.assert_array_equal(result.values, results[0].values)
    assert results[0].average.tolist() == [values.mean()]
    assert values.tolist() == [node**2 for node in range(9)]


def test_the_largest_component_takes_its_values_with_it():
    graph = nx.Graph([("x", "y"), ("a", "b"), ("b", "c")])
    with pytest.raises(InputError, match="sizes 3, 2; add largest_component=True"):
        run(graph)
    result = run(graph, [100, 200, 1, 2, 6], largest_component=True)
    assert (result.nodes.tolist(), result.average.tolist()) == (["a", "b", "c"], [3])


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"tau": 0}, "from 1 to 30"),
        ({"tau": 31}, "from 1 to 30"),
        ({"tau": 1.5}, "whole number"),
        ({"tol": 0}, "above 0"),
        ({"tol": float("nan")}, "finite"),
        ({"tol": 10**400}, "finite"),
        ({"out": "a\0b"}, "name of a folder"),
        ({"sampler": ["path"]}, "no sampler"),
        ({"method": "rnm", "weights": [1e-9, *[1] * 29]}, "method='rbk'"),
        ({"seed": -1}, "at least 0"),
        ({"drop": 1}, "never agree"),
        ({"window": 0}, "at least 1"),
        ({"method": "newton"}, "choose from rbk, rnm"),
        ({"sampler": "weighted"}, "has none"),
        ({"sampler": "neighbourhood", "tau": 3}, "no meaning"),
        ({"iterations": 3, "max_iterations": 3}, "give one"),
        ({"record": True}, "add out="),
        ({"dim": 3}, "values='random'"),
        ({"values": [1, 2]}, "30"),
        ({"values": [np.inf] * 30}, "inf"),
        ({"weights": [0, *[1] * 29]}, "node 1 the weight 0"),
        ({"method": "rnm", "momentum": 0.2}, "momentum=0.2 makes no sense"),
        ({"method": "accelerated", "tau": 2}, "tau=2 makes no sense"),
        ({"method": "metropolis", "exchange": "subcomm"}, "makes no sense"),
        ({"method": "push-sum", "weights": [1] * 30}, "weights makes no sense"),
        ({"method": "allreduce", "drop": 0.5}, "makes no sense"),
        ({"graph": "rign:30"}, "ring"),
        ({"graph": "complete:1000000"}, r"would need about \d+ TB"),
        ({"values": "random", "dim": 10**12}, "would need about"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, phrase):
    with pytest.raises(InputError, match=phrase):
        run(**options)


@pytest.mark.parametrize(("graph", "ranks"), [("grid:20x20", 4), ("star:33", 30), ("ring:31", 30)])
def test_metis_leaves_no_rank_empty_and_prints_nothing(graph, ranks, capfd):
    owner, name = partition(load_graph(graph), ranks, "auto")
    assert name == "metis" and np.bincount(owner, minlength=ranks).min() > 0
    assert capfd.readouterr().out == ""


def test_metis_cuts_less_than_blocks_on_a_shuffled_grid():
    grid = load_graph("grid:30x30")
    graph = load_graph(np.random.default_rng(0).permutation(900)[grid.edges])
    metis, blocks = (partition(graph, 4, how)[0][graph.edges] for how in ("auto", "blocks"))
    assert (metis[:, 0] != metis[:, 1]).sum() < 90 < 1000 < (blocks[:, 0] != blocks[:, 1]).sum()


def manners():
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    hooks = sys.excepthook, signal.getsignal(signal.SIGINT), threading.active_count()

    # Two halves run different problems at once, with a message of the user's in flight.
    half = world.Split(world.rank % 2)
    waiting = half.irecv(source=MPI.ANY_SOURCE)
    size = 5 + world.rank % 2
    result = run(f"ring:{size}" if half.rank == 0 else None, comm=half, exchange="p2p", timeout=60)
    assert result.average.tolist() == [(size + 1) / 2]
    assert (result.values is None) == (half.rank > 0)
    assert not waiting.test()[0]
    half.send("mine", half.rank)
    assert waiting.wait() == "mine"

    for bad in ({"tau": 99}, {"graph": "no/such.file"}, {"out": "/dev/null/x"}):
        with pytest.raises(InputError) as caught:
            run(**bad)
        assert len(set(world.allgather(str(caught.value)))) == 1
    assert hooks == (sys.excepthook, signal.getsignal(signal.SIGINT), threading.active_count())

    made = []

    class Watched(MPI.Intracomm):
        def Dup(self):
            made.append(Watched(super().Dup()))
            return made[-1]

        def Create_group(self, group):
            made.append(super().Create_group(group))
            return made[-1]

    run("complete:4", tau=2, tol=1e-9, comm=Watched(world))
    with pytest.raises(InputError):
        run(tau=0, comm=Watched(world))
    assert len(made) > 4 and all(comm == MPI.COMM_NULL for comm in made)


@pytest.mark.mpi
def test_it_keeps_to_its_own_communicator_and_raises_on_every_rank():
    on_ranks(4, manners)


def test_the_public_names_all_exist():
    assert all(callable(getattr(mpigossip, name)) for name in mpigossip.__all__)
