"""`drop` and `drop_length`, and the stream of messages that the node traffic stands for."""

import networkx as nx
import numpy as np
import pytest
from arc_cases import (
    EXAMPLES,
    Chance,
    directed_graph,
    groups_of_ranks,
    metropolis_matrix,
    observe,
    uneven_graph,
)
from launching import assert_refused, cli, on_ranks
from oracle import read_run

from mpigossip import InputError, InputWarning, Method, resume, run

OUTAGES = {"drop": 0.4, "drop_length": 3, "seed": 9}
STEPS = 8


class Mixes(Method):
    def step(self, state, network):
        state["x"] = network.mix(state["x"])


class MixesPacked(Method):
    def step(self, state, network):
        state["x"] = network.mix(state["x"].view(np.int64), lambda rows: rows.view(float))


class Sends(Method):
    def step(self, state, network):
        arcs, x = network.arcs, state["x"]
        got, arrived = network.send(x[arcs.row])
        x += network.reduce((arcs.weight * arrived)[:, None] * (got - x[arcs.row]), "sum")


class Pushes(Method):
    def step(self, state, network):
        state["x"] = state["x"] / 2 + network.push(state["x"] / 2)


def check_mix_push_and_send(where, nodes, outages):
    graph, start = uneven_graph(nodes), np.arange(1.0, nodes + 1)
    working = [chance.up for chance in observe(graph, STEPS, Chance, **outages)]
    x = start
    for links in working:
        x = metropolis_matrix(graph, links) @ x
    for method in ("metropolis", "linear", Mixes, MixesPacked, Sends):
        result = run(graph, method=method, iterations=STEPS, **outages, **where)
        assert_run(result, x, [8 * len(links) for links in working])

    # A node chooses its neighbour as it would if no link failed.
    for graph in (uneven_graph(nodes), directed_graph(nodes)):
        options = {"directed": graph.is_directed(), "seed": outages["seed"]}
        chosen = observe(graph, STEPS, lambda n: n.push(np.eye(nodes)).argmax(axis=0), **options)
        working = [chance.up for chance in observe(graph, STEPS, Chance, **outages | options)]
        shares, counts = np.column_stack((start, np.ones(nodes))), []
        for receivers, links in zip(chosen, working, strict=True):
            ends = [j if (i, j) in links else i for i, j in enumerate(receivers.tolist())]
            shares = (shares + np.eye(nodes)[ends].T @ shares) / 2
            counts.append(np.count_nonzero(ends != np.arange(nodes)))
        options |= {"iterations": STEPS, **outages, **where}
        ratios = shares[:, 0] / shares[:, 1]
        assert_run(run(graph, method="push-sum", **options), ratios, 16 * np.array(counts))
        assert_run(run(graph, method=Pushes, **options), shares[:, 0], 8 * np.array(counts))


def assert_run(result, x, sizes):
    summary = result.to_dict()
    assert summary["node_traffic"]["bytes"] == sum(sizes) and summary["drop"]
    if summary["partition"]["method"] == "nodes":
        assert result.cost["average"]["bytes"] == sum(sizes)
        assert result.cost["schedule"]["bytes"] == 0
    if result.values is not None:
        np.testing.assert_allclose(result.values[:, 0], x, rtol=1e-12)
        assert np.diff(result.trace["node_bytes"]).tolist() == list(sizes)


@pytest.mark.parametrize("length", [1, 3])
def test_mix_push_and_send_see_the_same_failures(length):
    check_mix_push_and_send({}, 15, OUTAGES | {"drop_length": length})


def on_any_ranks(folder):
    from mpi4py import MPI

    for comm in groups_of_ranks(3):
        check_mix_push_and_send({"comm": comm}, 15, OUTAGES)
        for method in ("rbk", "metropolis", "push-sum"):
            options, saved = {"method": method, **OUTAGES}, f"{folder}/{method}"
            whole = run("grid:4x5", iterations=11, comm=MPI.COMM_SELF, **options)
            run("grid:4x5", iterations=4, checkpoint=saved, comm=comm, **options)
            results = [resume(saved, iterations=11, comm=comm)]
            for schedule in ("seeded", "scatter") if method == "rbk" else ():
                results.append(
                    run("grid:4x5", iterations=11, comm=comm, schedule=schedule, **options)
                )
            for result in results:
                assert_run(result, whole.values[:, 0], np.diff(whole.trace["node_bytes"]))
    check_mix_push_and_send({}, 5, OUTAGES | {"drop_length": 1})


@pytest.mark.mpi
@pytest.mark.slow
def test_on_ranks(tmp_path):
    on_ranks(5, on_any_ranks, tmp_path)


@pytest.mark.parametrize("length", [1, 5])
def test_outages_have_their_share_and_their_length(length):
    def look(network):
        return network.arcs.up[np.argsort(network.arcs.edge, kind="stable")].reshape(-1, 2)

    down = ~np.array(observe("complete:30", 200, look, drop=0.3, drop_length=length))
    assert np.array_equal(down[..., 0], down[..., 1])
    spells = down[..., 0].reshape(-1, length, 435)
    assert (spells == spells[:, :1]).all()
    spells = spells[:, 0]
    assert spells.mean() == pytest.approx(0.3, abs=0.015)
    assert (spells[1:] & spells[:-1]).mean() == pytest.approx(0.09, abs=0.01)
    assert (spells[:, 1:] & spells[:, :-1]).mean() == pytest.approx(0.09, abs=0.01)


@pytest.mark.parametrize("sampler", ["uniform", "matching", lambda edges, *_: range(len(edges))])
def test_a_lasting_outage_leaves_its_link_out_of_the_samples(sampler, tmp_path):
    options = {"sampler": sampler, "iterations": 12, "record": True}
    run("grid:4x5", out=tmp_path / "all", seed=9, **options)
    run("grid:4x5", out=tmp_path / "rest", **OUTAGES, **options)
    working = observe("grid:4x5", 12, lambda n: set(n.arcs.edge[n.arcs.up]), **OUTAGES)
    (_, drawn), (_, left) = read_run(tmp_path / "all"), read_run(tmp_path / "rest")
    assert [set(edges) for edges in left] == [
        up & set(edges) for edges, up in zip(drawn, working, strict=True)
    ]


def test_async_in_one_process_loses_its_share_of_updates():
    sound, lossy = (run("ring:20", method="async", drop=drop) for drop in (0, 0.9))
    assert lossy.converged and lossy.iterations > 5 * sound.iterations
    updates = lossy.to_dict()["node_traffic"]["messages"] / 2
    assert updates == pytest.approx(0.1 * lossy.iterations, rel=0.1)


@pytest.mark.parametrize(
    "method", ["chebyshev", "choco", "accelerated", "one-peer", "ceca", "allreduce"]
)
def test_a_method_that_cannot_honour_it_refuses_it(method):
    with pytest.raises(InputError, match=f"drop.*{method}"):
        run("ring:8", method=method, drop=0.2)


def test_a_length_needs_a_share():
    assert_refused(cli("--drop-length", 4), "no effect without --drop")


def test_a_method_that_never_met_a_link_says_so():
    class Sums(Method):
        def step(self, state, network):
            state["x"][:] = network.total(state["x"]) / network.size
            network.reduce(network.random(per="arc"), "sum")

    with pytest.warns(InputWarning, match="never met a link"):
        result = run("ring:8", method=Sums, **OUTAGES)
    assert (result.to_dict()["drop"], result.to_dict()["drop_length"]) == (0, 1)
    assert not run("ring:8", method=Sends, **OUTAGES).notes


TAKE_DROP = ["rbk", "rnm", "metropolis", "linear", "push-sum", *EXAMPLES]


@pytest.mark.parametrize(
    "name", [*TAKE_DROP, "accelerated", "chebyshev", "choco", "one-peer", "ceca"]
)
def test_the_link_model_prices_the_messages_that_a_plain_run_counts(name):
    graph = nx.random_labeled_tree(12, seed=1) if name == "RelaySum" else "grid:3x4"
    for outages in [{}, {"drop": 0.3}, OUTAGES] if name in TAKE_DROP else [{}]:
        options = {"target": "agreement", "tol": 0.2, "window": 7, "max_iterations": 30, **outages}
        plain, priced = (
            run(graph, "random", dim=3, method=EXAMPLES.get(name, name), links=links, **options)
            for links in (None, "switch:1ms,1gbit")
        )
        traffic = plain.to_dict()["node_traffic"]
        assert priced.to_dict()["node_traffic"] == traffic
        assert priced.links["bytes"].sum() == 2 * traffic["bytes"]
        np.testing.assert_array_equal(priced.trace["node_bytes"], plain.trace["node_bytes"])
