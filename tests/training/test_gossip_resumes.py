"""A binding's saved state, and steps that wait for no other rank."""

import copy
import io
import time
import tracemalloc

import numpy as np
import pytest
from launching import on_ranks

from mpigossip import Gossip, InputError, Method

pytestmark = pytest.mark.mpi


class Noisy(Method):
    def start(self, state, network):
        self.rate = network.random()[0] / 4
        state["count"] = np.zeros((1, 1), np.int16)

    def step(self, state, network):
        state["count"] += 1
        x = network.average(state["x"]) + network.random()[:, None] * self.rate
        state["x"] = network.shift(x, network.iteration) / state["count"]


NAMES = ("accelerated", "linear", "chebyshev", "one-peer", "ceca", "allreduce", Noisy)
WAYS = [
    *({"method": name} for name in NAMES),
    {"method": "push-sum"},
    {"method": "choco", "compress": "random:0.5"},
    {"tau": 2, "drop": 0.3, "exchange": "p2p"},
    {"momentum": 0.3, "schedule": "scatter"},
    {"sampler": lambda edges, rng, _: rng.integers(3, size=1), "schedule": "seeded"},
]


def train(rank, way, steps, saved=None):
    """Two bindings take turns. Returns what a job would save at its end."""
    arrays = [np.arange(5, dtype=np.float32) * rank, np.arange(4, dtype=np.float16) + rank]
    with Gossip(seed=3, **way) as gossip:
        bindings = [gossip.bind(array) for array in arrays]
        for bound, array, (values, state) in zip(bindings, arrays, saved or (), strict=bool(saved)):
            bound.load_state_dict(state)
            array[:] = values
        for step in steps:
            for bound, array in zip(bindings, arrays, strict=True):
                array += np.sin(step + rank)
                bound.step()
        states = [bound.state_dict() for bound in bindings]
    return list(zip(arrays, states, strict=True)), (gossip.iterations, gossip.cost["average"])


def every_method_resumes_bit_for_bit(comm, store=copy.deepcopy):
    for way in WAYS:
        unbroken, (iterations, cost) = train(comm.rank, way, range(12))
        saved = [(array, store(state)) for array, state in train(comm.rank, way, range(5))[0]]
        resumed, (same_iterations, same_cost) = train(comm.rank, way, range(5, 12), saved)
        for (expected, _), (array, _) in zip(unbroken, resumed, strict=True):
            assert array.tobytes() == expected.tobytes(), way
        assert (same_iterations, same_cost | {"seconds": 0}) == (iterations, cost | {"seconds": 0})


def other_states_are_refused(comm):
    def state(array, **way):
        with Gossip(**way) as gossip:
            bound = gossip.bind(array)
            bound.step()
        return bound.state_dict()

    good = state(row := np.ones(3))
    cases = {
        "method=ceca, where this binding has method=rbk": state(row, method="ceca"),
        "seed=1": state(row, seed=1),
        "graph=": state(row, graph="path:3"),
        "weight=": state(row, weight=1 + comm.rank),
        r"float32\[3\], where .*=float64\[3\]": state(np.ones(3, np.float32)),
        r"arrays\[1\]=float64\[1\], where .*=None": state([row, np.ones(1)]),
        "ranks=1, where .* ranks=3": state(row, comm=comm.Split(comm.rank)),
        "rank=0, where .* rank=1": comm.bcast(good),
        "upgrade": good | {"format": 2},
        "that of iteration 2": good | {"iterations": 2},
        "damaged": good | {"meter": {}},
        "not a binding's": None,
        "lost entries": state(row, method="ceca") | {"state": {}},
    }
    with Gossip() as gossip:
        bound = gossip.bind(row)
        for phrase, odd in cases.items():
            with pytest.raises(InputError, match=f"rank 1 .*{phrase}"):
                bound.load_state_dict(odd if comm.rank == 1 else good)
        assert gossip.iterations == 0
        bound.start()
        with pytest.raises(InputError, match="call wait"):
            bound.state_dict()


def asynchronous_steps_keep_the_sum(comm):
    random, saved = np.random.default_rng(comm.rank), None
    arrays = [random.normal(size=40_000), np.zeros(3, np.float32)]
    own = [array.astype(float) for array in arrays]
    for drop in (0, 0.3):
        with Gossip(method="async", drop=drop) as gossip:
            bindings = [gossip.bind(array) for array in arrays]
            with pytest.raises(InputError, match="bind"):
                gossip.step(arrays)
            for _ in range(20 + 15 * comm.rank):
                for bound, array, total in zip(bindings, arrays, own, strict=True):
                    bound.start()
                    array += (update := random.normal(size=len(array)))
                    total += update
                    bound.wait()
        for array, total in zip(arrays, own, strict=True):
            error = 300 * np.finfo(array.dtype).eps
            np.testing.assert_allclose(comm.allreduce(array), comm.allreduce(total), atol=error)
    # Each rank saves at a moment of its own, with flows on their way.
    row = np.array([float(comm.rank)])
    for _ in range(2):
        with Gossip(method="async") as gossip:
            bound = gossip.bind(row)
            if saved:
                row[:] = saved[0]
                bound.load_state_dict(saved[1])
            for step in range(100 if saved else 9):
                comm.Barrier()
                bound.step()
                saved = saved or (
                    (row.copy(), bound.state_dict()) if step == 8 - 3 * comm.rank else None
                )
    assert comm.allreduce(row) == pytest.approx(3, abs=1e-14) and row == pytest.approx(1, abs=1e-4)


def an_absent_rank_costs_neither_time_nor_memory(comm):
    row = np.full(50_000, float(comm.rank))
    tracemalloc.start()
    with Gossip(method="async") as gossip:
        bound = gossip.bind(row)
        if comm.rank == 1:  # it takes no step until the others have taken all of theirs
            while not (comm.iprobe(0) and comm.iprobe(2)):
                time.sleep(0.01)
            comm.recv(source=0), comm.recv(source=2)
        for _ in range(3 if comm.rank == 1 else 150):
            bound.step()
        if comm.rank != 1:
            comm.send(None, 1)
    assert tracemalloc.get_traced_memory()[1] < (5 + 2 * 5) * row.nbytes
    tracemalloc.stop()
    np.testing.assert_allclose(comm.allreduce(row), 3)


def on_three():
    from mpi4py import MPI

    for check in (
        every_method_resumes_bit_for_bit,
        other_states_are_refused,
        asynchronous_steps_keep_the_sum,
        an_absent_rank_costs_neither_time_nor_memory,
    ):
        check(MPI.COMM_WORLD)


def test_on_three_ranks():
    on_ranks(3, on_three)


def through_torch():
    import torch
    from mpi4py import MPI

    def store(state):
        file = io.BytesIO()
        torch.save(state, file)
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    every_method_resumes_bit_for_bit(MPI.COMM_WORLD, store)


@pytest.mark.slow
def test_a_state_survives_torch_save_and_a_load_of_weights_only():
    pytest.importorskip("torch")
    on_ranks(3, through_torch)


def test_one_process_takes_asynchronous_steps_and_resumes():
    with Gossip(method="async") as gossip:
        bound = gossip.bind(row := np.ones(2))
        bound.step(3)
        saved = bound.state_dict()
        bound.step()
        bound.load_state_dict(saved)
    assert gossip.iterations == 3 and (row == 1).all()
