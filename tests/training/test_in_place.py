"""Gossip on the ranks' own arrays."""

import contextlib
import re
import runpy
import weakref
from unittest import mock

import networkx as nx
import numpy as np
import pytest
from launching import ROOT, execute, on_ranks, python_command

from mpigossip import Gossip, InputError, Method, run

pytestmark = pytest.mark.mpi


def like_a_whole_run():
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    everyone = np.random.default_rng(0).normal(size=(4, 3, 5))
    for exchange, schedule in (("subcomm", "coordinator"), ("p2p", "seeded")):
        way = {"tau": 2, "seed": 4, "exchange": exchange, "schedule": schedule}
        whole = run("path:4", everyone.reshape(4, -1), iterations=9, **way)
        expected = MPI.COMM_WORLD.scatter(whole.values).reshape(3, 5)
        forms = [
            everyone[rank].copy(),
            everyone[rank].astype(np.float32),
            np.asfortranarray(everyone[rank]),
            np.repeat(everyone[rank], 2, axis=1)[:, ::2],
        ]
        for array in forms:
            # Node r is rank r, in whatever order networkx holds them.
            with Gossip(nx.Graph([(2, 3), (0, 1), (1, 2)]), **way) as gossip:
                for iterations in (2, 0, 7):
                    gossip.step(array, iterations, check=iterations < 7)
            np.testing.assert_allclose(array, expected, atol=20 * np.finfo(array.dtype).eps)
            sent = MPI.COMM_WORLD.allreduce(gossip.cost["average"]["bytes"])
            assert sent == whole.cost["average"]["bytes"] * array.itemsize // 8
            assert (gossip.iterations, gossip.cost["monitor"]["calls"]) == (9, 0)


def refusals():
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    with pytest.raises(InputError, match="one node for each rank"):
        Gossip("ring:5")
    with Gossip(tau=4) as gossip:
        for odd in (
            np.zeros((3, 2)),
            np.zeros((2, 3), np.float32),
            [0.0],
            np.broadcast_to(0.0, (2, 3)),
        ):
            with pytest.raises(InputError, match=r"shape \(2, 3\).*rank 2 gave"):
                gossip.step(odd if rank == 2 else np.zeros((2, 3)))
        with pytest.raises(InputError, match="int64"):
            gossip.step(np.arange(3))
        with pytest.raises(InputError, match="for 3 iterations"):
            gossip.step(np.zeros(1), rank)
        gossip.step(np.zeros((0, 4)))
        gossip.step(scalar := np.array(float(rank)))
        assert scalar == 1.5
    with pytest.raises(InputError, match="closed"):
        gossip.step(scalar)


class HeavyBall(Method):
    def start(self, state, network):
        state["before"] = state["x"].copy()

    def step(self, state, network):
        x = state["x"]
        state["x"], state["before"] = network.average(x) + 0.3 * (x - state["before"]), x


def every_method():
    from mpi4py import MPI

    comm, everyone = MPI.COMM_WORLD, np.random.default_rng(1).normal(size=(4, 6))
    names = ("linear", "chebyshev", "one-peer", "ceca", "allreduce", "accelerated", HeavyBall)
    ways = [{"method": name} for name in names] + [
        {"method": "choco", "compress": "top:0.5", "params": {"gamma": 0.3}},
        {"sampler": lambda edges, rng, iteration: [iteration % 3]},
        {"momentum": 0.2, "schedule": "scatter"},
    ]
    for way in ways:
        expected = comm.scatter(run("path:4", everyone, iterations=5, **way).values)
        for dtype in (np.float64, np.float32):
            row = everyone[comm.rank].astype(dtype)
            with Gossip("path:4", **way) as gossip:
                bound = gossip.bind({"a": row[:2], "b": [row[2:]], "count": np.arange(3)})
                bound.step(2)
                bound.start(3)
                bound.wait()
                np.testing.assert_allclose(row, expected, atol=50 * np.finfo(dtype).eps)
                row += comm.rank  # as a gradient step would
                bound.step(3)
            if way != {"method": HeavyBall}:  # whose own state knows nothing of that step
                np.testing.assert_allclose(comm.allreduce(row), everyone.sum(axis=0) + 6, atol=1e-5)
    with pytest.raises(InputError, match="use one of rbk"):
        Gossip(method="rnm")


def short_numbers_and_chunks():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    everyone = np.random.default_rng(2).uniform(-65000, 65000, (4, 300_001)).astype(np.float16)
    mean = everyone[:3].astype(np.float32).mean(axis=0)
    for exchange in ("subcomm", "p2p"):
        with Gossip("path:4", sampler=lambda *_: [0, 1], exchange=exchange) as gossip:
            gossip.step(row := everyone[comm.rank].copy())
        assert comm.allreduce(gossip.cost["average"]["bytes"]) == 4 * row.nbytes
        rows = comm.allgather(row)
        assert (
            (rows[0] == rows[1]).all()
            and (rows[1] == rows[2]).all()
            and (rows[3] == everyone[3]).all()
        )
        np.testing.assert_allclose(rows[0], mean, atol=16 if exchange == "subcomm" else 64)
    with Gossip("path:4", sampler=lambda *_: [0], exchange="p2p") as gossip:
        bound = gossip.bind(large := np.full(2**22 + 1, float(comm.rank)))  # over 32 MiB
        bound.step()
    assert (large == [0.5, 0.5, 2, 3][comm.rank]).all()
    assert gossip.cost["average"]["messages"] == [2, 2, 0, 0][comm.rank]
    with Gossip(tau=4, exchange="p2p") as gossip:
        small = [np.full(5, float(comm.rank)) for _ in range(20)]
        gossip.step(iter([*small, small[0]]))
        assert (
            comm.allreduce(gossip.cost["average"]["messages"]) == 6
            and np.ptp([*small, np.full(5, 1.5)]) == 0
        )


def bindings():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    with Gossip(tau=4) as gossip:
        array = np.full((3, 2), float(comm.rank))
        bound = gossip.bind(array.T)
        bound.start()
        array += 10 * comm.rank
        with pytest.raises(InputError, match="call wait"):
            bound.step()
        bound.wait()
        assert (array == 1.5 + 10 * comm.rank).all()
        del array
        with pytest.raises(InputError, match="freed, resized or moved"):
            bound.step()
        for odd, phrase in (
            (np.ma.zeros(2), "masked"),
            ([None], "call backward"),
            (np.ones(3, ">f8"), "byte order"),
            ({1.0, 2.0}, "a set.*its order differs"),
            (weakref.WeakSet(), "a set"),
            ({"a": np.ones(1)}.items(), r"pairs.*give dict"),
            ([(a := np.zeros(4))[:3], a[1:]], "overlap"),
            (iter([]), "only once"),
        ):
            with pytest.raises(InputError, match=phrase):
                gossip.bind(odd)
    with Gossip("path:4", sampler=lambda *_: [0, 2], schedule="seeded") as gossip:
        array = np.full(2, float(comm.rank))
        bound = gossip.bind(array)
        bound.step()
        if comm.rank == 3:  # it stays out of its next step until rank 0 is through with that one
            comm.recv(source=0)
        bound.step()
        if comm.rank == 0:
            comm.send(None, 3)
        assert (array == comm.rank // 2 * 2 + 0.5).all()
    with Gossip() as gossip:
        bound = gossip.bind(array)
        for _ in range(30):  # a quick rank's next failure must not be taken for this one
            with pytest.raises(InputError, match="no step to wait for"):
                bound.wait()
    with pytest.raises(InputError, match="everywhere"), Gossip():
        raise InputError("everywhere")


def many_objects():
    from mpi4py import MPI

    with contextlib.ExitStack() as stack:
        for seed in range(150):
            gossip = stack.enter_context(Gossip("complete:5", tau=2, seed=seed))
            gossip.step(array := np.full(1, float(MPI.COMM_WORLD.rank)), 120)
            assert array == pytest.approx(2)


def on_four():
    for check in (like_a_whole_run, refusals, every_method, short_numbers_and_chunks, bindings):
        check()


def test_on_four_ranks():
    on_ranks(4, on_four)


@pytest.mark.slow
def test_the_process_has_one_budget_of_communicators():
    on_ranks(5, many_objects, timeout=600)


def test_short_floats_are_rounded_as_numpy_rounds_them():
    every = np.arange(2**16, dtype=np.uint16).view(np.float16)
    finite = every[:0x7C00].astype(np.float32)
    numbers = np.concatenate(
        (finite, (finite[1:] + finite[:-1]) / 2, finite * -1.0003, [65520, 1e9, np.nan]),
        dtype=np.float32,
    )
    seen = []

    class Overwrites(Method):
        def step(self, state, network):
            seen.append(state["x"][0].copy())
            state["x"][0] = np.resize(numbers, state["x"].size)

    with Gossip(method=Overwrites) as gossip, np.errstate(all="ignore"):
        gossip.step(every.copy())
        np.testing.assert_array_equal(seen[0], every.astype(np.float32))
        gossip.step(rounded := np.zeros(len(numbers), np.float16))
        np.testing.assert_array_equal(rounded, numbers.astype(np.float16))


def test_an_exception_on_one_rank_ends_the_job():
    program = (
        "import mpigossip, numpy\nfrom mpi4py import MPI\n"
        "with mpigossip.Gossip() as gossip:\n"
        "    gossip.step(numpy.ones(1) * (1 // (MPI.COMM_WORLD.rank - 1)))"
    )
    done = execute(python_command(3, "-c", program), timeout=60)
    assert (
        done.returncode != 0
        and "Traceback" in done.stderr
        and "rank 1 failed: ZeroDivisionError" in done.stderr
    )


def tensors():
    import torch
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    torch.manual_seed(comm.rank)
    model = torch.nn.Sequential(
        torch.nn.Conv2d(2, 3, 2), torch.nn.BatchNorm2d(3), torch.nn.Linear(4, 4).bfloat16()
    )
    model[0].to(memory_format=torch.channels_last)
    model[1].num_batches_tracked += comm.rank
    before = comm.allgather({name: tensor.clone() for name, tensor in model.state_dict().items()})
    with Gossip(tau=3) as gossip:
        by_state, by_parameters = gossip.bind(model.state_dict()), gossip.bind(model.parameters())
        by_state.step()
        for name, tensor in model.state_dict().items():
            mean = (
                sum(each[name].float() for each in before) / 3
                if tensor.is_floating_point()
                else before[comm.rank][name]
            )
            torch.testing.assert_close(tensor, mean.to(tensor.dtype))
        by_parameters.step()
        model.double()
        for bound in (by_state, by_parameters):
            with pytest.raises(InputError, match="bind again"):
                bound.step()
        with pytest.raises(InputError, match=r"give its \.param_groups"):
            gossip.step(torch.optim.SGD(model.parameters()))
        with pytest.raises(InputError, match="device meta"):
            gossip.step(torch.zeros(2, device="meta"))


def tensors_and_the_example(folder):
    import torch
    from mpi4py import MPI

    def train(*arguments):
        with mock.patch("sys.argv", ["", *arguments]):
            runpy.run_path(str(ROOT / "examples" / "decentralised_sgd.py"))

    tensors()
    train()
    for name, steps in (("unbroken", "80"), ("resumed", "41"), ("resumed", "80")):
        train("--method", "ceca", "--folder", f"{folder}/{name}", "--steps", steps)
    unbroken, resumed = (
        torch.load(f"{folder}/{name}/ceca-{MPI.COMM_WORLD.rank}.pt")["model"]
        for name in ("unbroken", "resumed")
    )
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


@pytest.mark.slow
def test_torch_models_and_the_training_example(tmp_path):
    pytest.importorskip("torch")
    done = on_ranks(3, tensors_and_the_example, tmp_path)
    losses = [float(loss) for loss in re.findall(r"loss (\S+)", done.stdout)]
    assert len(losses) == 5 and max(losses[:2]) < 0.5, done.stdout + done.stderr


def test_comm_world_does_not_hide_a_launcher_that_does_not_match():
    program = "import mpigossip; from mpi4py import MPI; mpigossip.Gossip(comm=MPI.COMM_WORLD)"
    foreign = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    done = execute(python_command(None, "-c", program), env=foreign)
    assert done.returncode != 0 and "the launcher does not match" in done.stderr
