"""The checks of test_models.py. They stand apart, as importing torch is slow."""

import copy
import time
import warnings

import pytest
import torch
from test_in_place import HeavyBall
from torch import nn

from mpigossip import Gossip, InputError, InputWarning

NAMES = ("accelerated", "linear", "chebyshev", "push-sum", "one-peer", "ceca", "allreduce", "async")
WAYS = [
    *({"method": name} for name in NAMES),
    *({"method": "choco", "compress": each} for each in ("random:0.3", "quantize:8")),
    {"tau": 2},
    {"tau": 2, "exchange": "p2p", "momentum": 0.2},
    {"method": HeavyBall, "tau": 2},
]


def steps_together(comm, bound, count):
    for _ in range(count):
        comm.Barrier()  # or an asynchronous rank could be through before the others begin
        bound.step()
        time.sleep(1e-4)


def assert_agreed(comm, tensor, expected, way):
    for theirs in comm.allgather(tensor.detach()):
        torch.testing.assert_close(theirs, torch.full_like(theirs, expected), atol=1e-3, rtol=0)


def push_sum_trains(comm):
    for norm, rate in (nn.Identity(), 0.1), (nn.BatchNorm1d(32), 0.001):
        torch.manual_seed(comm.rank)
        model = nn.Sequential(norm, nn.Linear(32, 1))
        optimiser = torch.optim.SGD(model.parameters(), lr=rate)
        with Gossip("path:3", method="push-sum") as gossip:
            bound = gossip.bind(model)
            for _ in range(300):
                inputs = torch.randn(64, 32)
                optimiser.zero_grad()
                loss = (model.train()(inputs) - inputs[:, :1]).square().mean()
                loss.backward()
                optimiser.step()
                bound.step()
                assert loss < 5 and model.eval()(inputs).isfinite().all()


def no_variance_turns_negative(comm):
    for way in WAYS:
        for given in (lambda model: model), nn.Module.state_dict:
            norm = nn.BatchNorm1d(4, momentum=1.0)
            with Gossip("path:3", **way) as gossip:
                bound = gossip.bind(given(norm))
                for step in range(12):
                    bound.start()
                    norm(torch.randn(8, 4) * (30 if (step + comm.rank) % 4 == 0 else 0.01))
                    bound.wait()
                    assert (norm.running_var >= 0).all(), way


def what_all_ranks_share_stays(comm):
    for way in WAYS:
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(9, 9).requires_grad_(False), nn.Linear(9, 2))
        model.register_buffer("mask", torch.full((4, 4), -1e9).triu())
        model.register_buffer("table", torch.randn(50))
        before = copy.deepcopy(model.state_dict())
        nn.init.constant_(model[1].bias, comm.rank)
        with Gossip(**way) as gossip:
            bound = gossip.bind(model)
            steps_together(comm, bound, 120)
            for name in ("0.weight", "0.bias", "mask", "table"):
                assert torch.equal(model.state_dict()[name], before[name]), (name, way)
            assert_agreed(comm, model[1].bias, 1, way)
            if comm.rank == 1:  # a buffer that one rank changes is averaged like any other
                model.table += 3
            steps_together(comm, bound, 120)
        if way.get("method") is not HeavyBall:  # whose momentum carries an update further
            assert_agreed(comm, model.table - before["table"], 1, way)


def frozen_parameters_stay_at_home(comm):
    for given in (lambda model: model), nn.Module.parameters:
        model = nn.Sequential(nn.Linear(100, 100).requires_grad_(False), nn.Linear(100, 2))
        with Gossip(method="one-peer") as gossip:
            bound = gossip.bind(given(model))
            bound.step()
            gossip.step(given(model))
            assert gossip.cost["average"]["bytes"] == 2 * 808
            model[1](torch.ones(100)).sum().backward()
            model[1].bias.requires_grad_(False)  # paused, as it still has a gradient
            bound.step()
            model.zero_grad()
            bound.step()
            assert gossip.cost["average"]["bytes"] == 3 * 808 + 800
            model[0].requires_grad_(comm.rank == 1)
            with pytest.raises(InputError, match="freeze the same parameters"):
                gossip.step(given(model))
            with pytest.warns(InputWarning, match="all the parameters are frozen"):
                gossip.step(given(model.requires_grad_(False)))


def an_unfrozen_parameter_is_followed(comm):
    for way in WAYS:
        for given in (lambda model: model), nn.Module.parameters:
            model = nn.Linear(3, 3)
            for parameter in model.parameters():
                nn.init.constant_(parameter, comm.rank)
            model.weight.requires_grad_(False)
            with Gossip(**way) as gossip:
                bound = gossip.bind(given(model))
                steps_together(comm, bound, 3)
                assert (model.weight == comm.rank).all()
                model.weight.requires_grad_(True)
                steps_together(comm, bound, 120)
            for parameter in model.parameters():
                assert_agreed(comm, parameter, 1, way)


def unfreezing_resumes_bit_for_bit(comm):
    def train(way, steps, saved=None):
        torch.manual_seed(comm.rank)
        model = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 3))
        model[1].requires_grad_(steps.start >= 4)
        with Gossip(**way) as gossip:
            bound = gossip.bind(model)
            if saved:
                model.load_state_dict(saved[0])
                bound.load_state_dict(saved[1])
            for step in steps:
                model[1].requires_grad_(step >= 4)
                model(torch.arange(6.0).reshape(2, 3) * step * comm.rank)
                bound.step()
        return model.state_dict(), bound.state_dict()

    for way in ({"method": "ceca"}, {"method": "choco", "compress": "top:0.3"}, {"tau": 2}):
        for cut in (2, 4, 6):
            resumed, _ = train(way, range(cut, 9), train(way, range(cut)))
            torch.testing.assert_close(resumed, train(way, range(9))[0], rtol=0, atol=0)


def momenta_are_matched_by_their_parameters(comm):
    heads = [nn.Parameter(torch.zeros(3)) for _ in range(2)]
    optimiser = torch.optim.SGD(heads, lr=0.0, momentum=1.0)
    # torch fills optimiser.state in the order in which the parameters first get a gradient.
    for head, slope in list(zip(heads, (1.0, 100.0), strict=True))[:: -1 if comm.rank else 1]:
        optimiser.zero_grad()
        (slope * comm.rank * head).sum().backward()
        optimiser.step()
    with Gossip(method="allreduce") as gossip:
        for odd in (optimiser.state, {nn.ReLU(): head for head in heads}):
            with pytest.raises(InputError, match=r"keys are tensors.*state_dict\(\)\['state'\]"):
                gossip.step(odd)
        gossip.step(optimiser.state_dict()["state"])
    assert [optimiser.state[head]["momentum_buffer"][0] for head in heads] == [1, 100]


def all_start_from_rank_0(comm):
    torch.manual_seed(comm.rank)
    model = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.BatchNorm1d(3))
    model[1].num_batches_tracked += comm.rank
    model.append(nn.Linear(3, 1).bfloat16())
    loss = model[:2](torch.randn(4, 3)).square().sum()
    expected = comm.bcast(copy.deepcopy(model.state_dict()))
    with Gossip() as gossip:
        gossip.broadcast(model)
    torch.testing.assert_close(model.state_dict(), expected, rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()


def on_three():
    from mpi4py import MPI

    torch.set_num_threads(1)
    warnings.simplefilter("error", InputWarning)
    for check in (
        push_sum_trains,
        no_variance_turns_negative,
        what_all_ranks_share_stays,
        frozen_parameters_stay_at_home,
        an_unfrozen_parameter_is_followed,
        unfreezing_resumes_bit_for_bit,
        momenta_are_matched_by_their_parameters,
        all_start_from_rank_0,
    ):
        check(MPI.COMM_WORLD)
