"""Gossip knows what it averages: keys, modules, shared entries, cycles, weights and directions."""

import gc
import warnings
import weakref

import networkx as nx
import numpy as np
import pytest
from launching import on_ranks

from mpigossip import Gossip, InputError, InputWarning, Method, run

pytestmark = pytest.mark.mpi


class HeavyBall(Method):
    def start(self, state, network):
        state["before"] = state["x"].copy()

    def step(self, state, network):
        x = state["x"]
        state["x"], state["before"] = network.mix(x) + 0.3 * (x - state["before"]), x


class Normalised(Method):
    def step(self, state, network):
        state["x"] = network.mix(state["x"]) / np.sum(state["x"] - state["x"] + 1)


class Largest(Method):
    def step(self, state, network):
        state["x"] = np.maximum(state["x"], network.shift(state["x"], 1 + network.iteration % 2))


def dicts_are_matched_by_key(comm):
    values = {"scale": 1.0, "shift": 100.0, 7: -5.0}
    keys = [*values][:: 1 - 2 * (comm.rank % 2)]
    with Gossip(tau=4) as gossip:
        for check in (True, False):
            model = {"inner": {key: np.full(3, values[key] + comm.rank) for key in keys}}
            gossip.step(model, check=check)
            assert {key: row[0] - 1.5 for key, row in model["inner"].items()} == values
        for odd in ({"b": np.ones(2)}, {"a": np.ones(2), "n": np.arange(2)}, [np.ones(2)]):
            with pytest.raises(InputError, match=r"rank 2 gave.*the same keys"):
                gossip.bind(odd if comm.rank == 2 else {"a": np.ones(2)})


def shared_entries_stay(comm):
    ways = [{"tau": 2, "exchange": exchange} for exchange in ("p2p", "subcomm")]
    ways += [{"momentum": 0.3}, {"weight": 1 + comm.rank}, {"method": HeavyBall}]
    names = "accelerated metropolis chebyshev choco push-sum one-peer ceca allreduce async"
    for way in ways + [{"method": name} for name in names.split()]:
        with Gossip(**way) as gossip:
            cases = []
            for dtype in (np.float64, np.float32, np.float16):
                shared = [-np.inf, np.inf, np.nan, 0 if "weight" in way else np.finfo(dtype).min]
                row = np.array([comm.rank, 0, 0, 0, 0], dtype)
                bound = gossip.bind(row)
                row[1:] = shared
                bound.step(3)
                bound.start(2)
                bound.wait()
                cases.append((row, np.array(shared, dtype)))
        for row, shared in cases:
            exact = 3 if way.get("method") == "choco" and row.dtype == np.float16 else 4
            np.testing.assert_array_equal(row[1:][:exact], shared[:exact], str(way))
            assert np.isfinite(row[0]), way
    lone = np.array([-np.inf if comm.rank else 1.0, 0])
    with Gossip(method="choco") as gossip, pytest.raises(InputError, match="different places"):
        gossip.bind(lone)
    with Gossip(method=Largest) as gossip:
        gossip.step(lone, 2)
        assert lone[0] == 1
    with Gossip(method=Normalised) as gossip, pytest.raises(InputError, match="into NaN"):
        gossip.step(np.array([1, -np.inf]))


def compression_spares_a_mask_until_it_is_changed(comm):
    mask, row = np.array([0, -np.inf, 0.3], np.float32), np.arange(3.0) * comm.rank
    with Gossip(method="choco", compress="quantize:4") as gossip:
        bound = gossip.bind([mask, row])
        for step in (bound.step, bound.start, bound.wait, lambda: gossip.step([mask, row])):
            step()
            assert mask.tolist() == [0, -np.inf, np.float32(0.3)]
        mask[0] = comm.rank + 1
        bound.step(60)
    np.testing.assert_allclose(mask, [2.5, -np.inf, 0.3], atol=1e-3)


def each_set_of_arrays_has_its_own_cycle(comm):
    for method, answer in (("one-peer", 1.5), ("ceca", 1.5), (Largest, 3)):
        with Gossip(method=method) as gossip:
            arrays = [np.full(length, float(comm.rank)) for length in (3, 3, 2, 4)]
            bindings = [gossip.bind(array) for array in arrays[:2]]
            for _ in range(2):
                for bound in bindings:
                    bound.step()
                for array in arrays[2:]:
                    gossip.step(array)
            np.testing.assert_allclose(np.concatenate(arrays), answer)
            with pytest.warns(InputWarning, match="bind each"):
                gossip.step(np.ones(2))
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                for _ in range(3):
                    gossip.step(np.ones(7))


def a_matrix_is_in_the_order_of_its_graph(comm):
    graph = nx.Graph()
    graph.add_weighted_edges_from([(2, 0, 0.4), (0, 3, 0.1), (3, 1, 0.25), (1, 2, 0.2)])
    matrix = np.eye(4) - nx.laplacian_matrix(graph).toarray()
    matrix += 0.05 * (np.roll(np.eye(4), 1, axis=1) - np.eye(4))
    with Gossip(graph, method="linear", mixing=matrix) as gossip:
        gossip.step(row := np.eye(4)[comm.rank].copy())
    by_rank = np.argsort(list(graph))
    np.testing.assert_allclose(row, matrix[by_rank[comm.rank]][by_rank], atol=1e-15)


def weights(comm):
    weight, everyone = [3, 50, 1, 0.5], np.random.default_rng(0).normal(size=(4, 5))
    graph = nx.Graph([(2, 3), (0, 1), (1, 2)])
    for way in ({}, {"exchange": "p2p"}, {"momentum": 0.2}):
        for dtype in (np.float64, np.float32, np.float16):
            with Gossip(graph, weight=weight[comm.rank], tau=2, **way) as gossip:
                bound = gossip.bind(row := everyone[comm.rank].astype(dtype))
                bound.step(1 if way else 0)
                row += comm.rank
                bound.step(20)
            expected = np.average(everyone + np.arange(4)[:, None], axis=0, weights=weight)
            mean = np.average(comm.allgather(row.astype(float)), axis=0, weights=weight)
            np.testing.assert_allclose(mean, expected, atol=40 * np.finfo(dtype).eps)
    with Gossip(weight=weight[comm.rank], tau=4) as gossip:
        gossip.step(row := everyone[comm.rank].copy())
    np.testing.assert_allclose(row, np.average(everyone, axis=0, weights=weight))
    for method in ("one-peer", "metropolis", "async"):
        with pytest.raises(InputError, match="cannot honour a weight"):
            Gossip(method=method, weight=1)
    with pytest.raises(InputError, match="cannot honour"), Gossip(method=Largest, weight=1) as own:
        own.step(row)
    for odd in (None, 0, -1, np.nan, np.inf, "3", [1, 2]):
        with pytest.raises(InputError, match="rank 2 gave weight="):
            Gossip(weight=odd if comm.rank == 2 else 1)


def push_sum_splits_equally(comm):
    """The oracle is stochastic gradient push, with a dense matrix of shares."""
    arcs = [(3, 1), (1, 0), (0, 2), (2, 3), (0, 3)]
    random = np.random.default_rng(1)
    first, updates = random.normal(size=(4, 3)), random.normal(size=(10, 4, 3))
    for graph in (nx.DiGraph(arcs), nx.star_graph(3)):
        way = {"method": "push-sum", "directed": graph.is_directed()}
        shares = np.eye(4) + nx.to_numpy_array(graph, range(4)).T
        shares /= shares.sum(axis=0)
        sums, weights = shares @ first, shares @ np.ones(4)
        with Gossip(graph, **way) as gossip:
            bound = gossip.bind(row := first[comm.rank].copy())
            bound.step()
            for update in updates:
                row += update[comm.rank]
                bound.step()
                sums, weights = shares @ (sums + update), shares @ weights
                np.testing.assert_allclose(row, sums[comm.rank] / weights[comm.rank])
        with Gossip(graph, drop=0.4, **way) as gossip:
            gossip.step(row := first[comm.rank].copy(), 150)
        np.testing.assert_allclose(row, first.mean(axis=0))
    with pytest.raises(InputError, match="not strongly connected"):
        Gossip(nx.DiGraph(arcs[:3]), method="push-sum", directed=True)
    with pytest.raises(InputError, match="directed"):
        Gossip(nx.DiGraph(arcs), directed=True)


def the_default_gamma_is_that_of_run(comm):
    for width, compress in ((9, "top:0.3"), (2, "random:0.1"), (1, "sign")):
        everyone = np.random.default_rng(0).normal(size=(4, width))
        way = {"method": "choco", "compress": compress}
        expected = comm.scatter(run("ring:4", everyone, iterations=12, **way).values)
        with Gossip(**way) as gossip:
            gossip.step(row := everyone[comm.rank].copy(), 12)
        np.testing.assert_allclose(row, expected)


def all_start_from_rank_0(comm):
    def model(rank):
        strided = np.arange(12.0).reshape(3, 4).T[::2] + rank
        return [strided, np.float16([rank]), np.array(rank + 5), np.array([rank > 0]), np.ones(0)]

    for method in ("rbk", "async"):
        with Gossip(method=method) as gossip:
            gossip.broadcast(arrays := model(comm.rank))
            with pytest.raises(InputError, match=r"rank 1 gave int64 numbers of shape \(2,\)"):
                gossip.broadcast(np.arange(1 + comm.rank % 2))
        for array, expected in zip(arrays, model(0), strict=True):
            np.testing.assert_array_equal(array, expected)
        assert gossip.iterations == 0
        assert comm.rank or gossip.cost["schedule"]["bytes"] >= 3 * sum(a.nbytes for a in arrays)


def the_allreduce_sends_each_type_as_it_is(comm):
    for dtype in (np.float64, np.float32, np.float16):
        with Gossip(method="allreduce") as gossip:
            gossip.step(row := np.arange(8, dtype=dtype) + comm.rank)
        assert (row == np.arange(8) + 1.5).all()
        assert comm.allreduce(gossip.cost["average"]["bytes"]) == 2 * 3 * row.nbytes


def on_four():
    from mpi4py import MPI

    for check in (
        dicts_are_matched_by_key,
        shared_entries_stay,
        compression_spares_a_mask_until_it_is_changed,
        each_set_of_arrays_has_its_own_cycle,
        a_matrix_is_in_the_order_of_its_graph,
        weights,
        push_sum_splits_equally,
        the_default_gamma_is_that_of_run,
        all_start_from_rank_0,
        the_allreduce_sends_each_type_as_it_is,
    ):
        check(MPI.COMM_WORLD)


def test_on_four_ranks():
    on_ranks(4, on_four)


def a_module_is_followed(comm, torch, fresh):
    def assert_averaged():
        for tensor in model.parameters():
            tensor.data.fill_(comm.rank)
        bound.step()
        assert all((tensor == 0.5).all() for tensor in model.parameters())

    model = fresh()
    with Gossip(method="one-peer") as gossip:
        bound = gossip.bind(model)
        _kept = model.state_dict()
        if comm.rank:
            model.load_state_dict(fresh().state_dict(), assign=True)
        assert_averaged()
        model[2] = torch.nn.Linear(4, 1)
        model[0].weight.data = model[0].weight.data.T
        assert_averaged()
        model.double()
        assert_averaged()
        assert model.mask.isneginf().sum() == 3 and not model.mask.isnan().any()
        bound = gossip.bind(torch.optim.Adam(model.parameters(), torch.tensor(0.1)).param_groups)
        assert_averaged()
    with Gossip(method="ceca") as gossip:
        bound = gossip.bind(model)
        bound.step()
        model.float()
        with pytest.raises(InputError, match="bind again"):
            bound.step()


def autograd_sees_every_write(comm, torch, fresh):
    views = (
        lambda model: model,
        lambda model: model.parameters(),
        lambda model: model.state_dict(),
        lambda model: [tensor.detach().numpy() for tensor in model.parameters()],
    )
    with Gossip() as gossip:
        for view in views:
            bound = gossip.bind(view(model := fresh()))
            bound.start()
            for write in (bound.wait, bound.step, lambda: gossip.step(view(model))):  # noqa: B023
                loss = model(torch.ones(3, 4)).sum()
                write()
                with pytest.raises(RuntimeError, match="modified by an inplace"):
                    loss.backward()


def tensors_that_cannot_be_followed(comm, torch, fresh):
    with Gossip() as gossip:
        bound = gossip.bind(square := torch.rand(3, 3))
        square.t_()
        with pytest.raises(InputError, match="moved"):
            bound.step()
        bound = gossip.bind((model := fresh()).parameters())
        torch.__future__.set_swap_module_params_on_conversion(True)
        model.load_state_dict(fresh().state_dict())
        torch.__future__.set_swap_module_params_on_conversion(False)
        bound.step()
        storage = weakref.ref(model[0].weight.untyped_storage())
        del model
        gc.collect()
        with pytest.raises(InputError, match="freed"):
            bound.step()
        assert storage() is None
        square.untyped_storage().resize_(0)
        masked = torch.masked.masked_tensor(torch.ones(2), torch.tensor([True, False]))
        for odd in (square, masked, torch.nn.LazyLinear(2)):
            with pytest.raises(InputError, match="no plain storage"):
                gossip.bind(odd)
    for way in ({}, {"method": "allreduce"}):
        lowest = torch.finfo(torch.bfloat16).min
        with Gossip(**way) as gossip:
            gossip.step(row := torch.tensor([lowest, comm.rank], dtype=torch.bfloat16))
        assert row.tolist() == [lowest, 0.5]


def on_two_with_torch():
    import torch
    from mpi4py import MPI

    def fresh():
        nn = torch.nn
        model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 1))
        model.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(3))
        return model

    torch.manual_seed(MPI.COMM_WORLD.rank)
    for check in (a_module_is_followed, autograd_sees_every_write, tensors_that_cannot_be_followed):
        check(MPI.COMM_WORLD, torch, fresh)


@pytest.mark.slow
def test_torch_modules_and_tensors():
    pytest.importorskip("torch")
    on_ranks(2, on_two_with_torch)
