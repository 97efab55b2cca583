"""The link model gives no gradient and no outage away. `payload` scales the bytes."""

import numpy as np
import pytest
from launching import assert_refused, cli, on_ranks
from mpi4py import MPI

import mpigossip
from mpigossip import InputError

WORK = {"graph": "ring:8", "objective": "logistic", "links": "edges:250ms,inf", "compute": 1}


class LocalSteps(mpigossip.Method):
    def step(self, state, network):
        x = state["x"] - 0.05 * network.gradient(state["x"])
        state["x"] = network.mix(x) if network.iteration % 10 == 9 else x


class TwoGradients(mpigossip.Method):
    def step(self, state, network):
        x = network.mix(state["x"] - 0.05 * network.gradient(state["x"]))
        state["x"] = x - 0.05 * network.gradient(x)


class OneAtATime(mpigossip.Method):
    """A rank that does not have the node makes no call at all."""

    def step(self, state, network):
        awake = network.nodes == network.iteration % 2 * 5
        for _ in range(3 if awake.any() else 0):
            state["x"] -= 0.05 * network.gradient(state["x"], where=awake)
        if network.iteration == 19:
            state["x"] = network.mix(state["x"])


@pytest.mark.parametrize(
    ("options", "seconds"),
    [
        ({"method": LocalSteps}, 20 + 2 * 0.25),
        ({"method": TwoGradients}, 40 + 20 * 0.25),
        ({"method": OneAtATime}, 30 + 0.25),
        ({"method": "dgd", "drop": 0.9}, 20 * 1.25),
        ({"method": "gradient-tracking"}, 21 + 20 * 0.25),
        ({"method": "nids"}, 20 + 19 * 0.25),
        ({"method": "gd", "iterations": 500}, 500 * (1 + 4 * 0.25)),
    ],
    ids=str,
)
def test_every_gradient_is_charged(options, seconds):
    result = mpigossip.run(**{**WORK, "iterations": 20, **options})
    assert result.model_seconds == result.trace["model_seconds"][-1] == pytest.approx(seconds)


def test_a_node_that_is_not_sampled_still_computes():
    result = mpigossip.run(**WORK, method="dgd", mixing="sampled", tau=1, iterations=50)
    assert 50 < result.model_seconds <= 50 * 1.5


def gradients_of_one_step(masks, **options):
    found = []

    class Probe(mpigossip.Method):
        def step(self, state, network):
            found.extend(network.gradient(state["x"], where=mask) for mask in masks)

    result = mpigossip.run("ring:4", method=Probe, iterations=1, **options)
    return found, result.to_dict()["gradient_evaluations"]


def test_each_further_gradient_of_a_node_has_a_new_batch():
    options, even = {"objective": "least-squares", "batch": 4}, np.arange(4) % 2 == 0
    (first, second), _ = gradients_of_one_step([None, None], **options)
    assert (first != second).any(axis=1).all()
    (evens, odds, again), count = gradients_of_one_step([even, ~even, None], **options)
    assert not evens[~even].any() and not odds[even].any() and count == 8
    np.testing.assert_array_equal([evens + odds, again], [first, second])


def test_an_objective_of_ones_own_is_asked_only_about_the_mask():
    class Centre(mpigossip.Objective):
        dim = 1

        def gradient(self, x, nodes):
            return x - nodes[:, None] - 1

    (found,), count = gradients_of_one_step([np.arange(4) > 1], objective=Centre())
    assert (found.ravel().tolist(), count) == ([0, 0, -3, -4], 2)
    with pytest.raises(InputError, match="a boolean for each of this rank's 4 nodes"):
        gradients_of_one_step([[0, 1]], objective=Centre())


class Sends(mpigossip.Method):
    def step(self, state, network):
        network.send(state["x"][network.arcs.row])


def every_edge(edges, rng, iteration):
    return range(len(edges))


OUTAGES = [
    {"method": "metropolis"},
    {"method": "push-sum"},
    {"method": Sends},
    {"method": "rbk", "tau": 1},
    {"method": "rbk", "tau": 1, "drop_length": 7},
    {"method": "rbk", "sampler": every_edge},
]


@pytest.mark.parametrize("options", OUTAGES, ids=str)
def test_an_outage_takes_time_and_is_not_counted(options):
    options = {"graph": "path:2", "drop": 0.9, "iterations": 300, **options}
    result = mpigossip.run(**options, links="edges:5ms,inf")
    traffic = result.to_dict()["node_traffic"]
    assert result.model_seconds == pytest.approx(300 * 5e-3)
    assert traffic == mpigossip.run(**options).to_dict()["node_traffic"]
    assert 0 < traffic["messages"] < 150 and result.links["bytes"].sum() == traffic["bytes"]


def same_work_on_these_ranks():
    cases = [{**WORK, "method": method, "batch": 3} for method in (OneAtATime, TwoGradients, "gd")]
    cases += [
        {"graph": "ring:8", "links": "edges:5ms,1mbit", "drop": 0.5, **each} for each in OUTAGES
    ]
    for options in cases:
        shared = mpigossip.run(**options, iterations=20, payload=5000)
        if MPI.COMM_WORLD.rank == 0:
            alone = mpigossip.run(**options, iterations=20, payload=5000, comm=MPI.COMM_SELF)
            assert shared.model_seconds == pytest.approx(alone.model_seconds, rel=1e-12), options
            assert shared.to_dict()["node_traffic"] == alone.to_dict()["node_traffic"], options
            np.testing.assert_allclose(shared.values, alone.values, atol=1e-12)


@pytest.mark.mpi
def test_any_number_of_ranks_gives_the_same_work():
    on_ranks(3, same_work_on_these_ranks)


@pytest.mark.parametrize("method", ["rbk", "metropolis", "allreduce", "async"])
@pytest.mark.parametrize("payload", ["64kbit", "8kB", 8000])
def test_a_payload_costs_what_rows_of_that_size_do(method, payload):
    problem = {"graph": "grid:3x3", "links": "edges:5ms,1mbit", "method": method}
    values = np.arange(9.0)[:, None]
    scaled = mpigossip.run(**problem, values=values, payload=payload)
    real = mpigossip.run(**problem, values=values.repeat(1000, axis=1))
    assert scaled.model_seconds == pytest.approx(real.model_seconds, rel=1e-9)
    assert scaled.to_dict()["node_traffic"] == real.to_dict()["node_traffic"]
    np.testing.assert_array_equal(scaled.links["bytes"], real.links["bytes"])
    np.testing.assert_array_equal(scaled.trace["node_bytes"], real.trace["node_bytes"])


@pytest.mark.mpi
def test_a_payload_leaves_the_meter_alone_and_the_report_says_so():
    job = "--graph", "path:2", "--method", "push-sum", "--iterations", 10, "--payload", "45Mbit"
    report = cli(*job, ranks=2).stdout
    assert "20 messages and 225 MB" in report and "scaled" in report and " 320 B" in report


@pytest.mark.parametrize("payload", ["45", "5ms", "1mb", 0, -1, 1e30])
def test_a_payload_that_is_no_size_is_refused(payload):
    with pytest.raises(InputError, match="payload"):
        mpigossip.run("ring:4", payload=payload)


@pytest.mark.parametrize("method", ["metropolis", "allreduce", "async"])
@pytest.mark.parametrize("links", ["edges:1e307s,1mbit", "switch:1ms,1e-300bit"])
def test_a_time_that_overflows_is_refused(method, links):
    with pytest.raises(InputError, match="overflows"):
        mpigossip.run("ring:9", links=links, method=method, max_iterations=30)


@pytest.mark.mpi
def test_an_overflow_ends_every_rank_with_one_message():
    job = "--links", "edges:1e307s,1mbit", "--method", "metropolis", "--iterations", 30
    assert_refused(cli(*job, ranks=2), "overflows")
