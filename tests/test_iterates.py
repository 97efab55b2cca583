"""x and y under a real mpiexec, against the dense formulas on the recorded samples."""

import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import oracle
import pytest
from launching import on_ranks

import mpigossip

pytestmark = pytest.mark.mpi
WAYS = list(itertools.product(("subcomm", "p2p"), ("coordinator", "seeded")))


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


def recorded(folder, graph, **options):
    """Runs on all ranks. Returns the result, the state and the samples on rank 0, else None."""
    out = Path(folder) / str(len(list(Path(folder).iterdir())))
    result = mpigossip.run(graph, out=out, record=options.pop("record", True), **options)
    return None if result.values is None else (result, *oracle.read_run(out))


def check_block(folder, graph, **options):
    if not (run := recorded(folder, graph, **options)):
        return
    result, state, samples = run
    initial, weights = state["initial"], state.get("weights")
    steps = list(oracle.dual_ascent(state["edges"], initial, samples, weights))
    errors = [oracle.relative_error(x, initial, weights) for x, _ in steps]
    assert len(steps) == result.iterations
    close(state["values"], steps[-1][0])
    close(result.trace["relative_error"], [1, *errors])
    close(result.average, np.average(initial, axis=0, weights=weights))
    assert result.mass_drift < 1e-14
    if "iterations" not in options:
        assert errors[-1] <= options.get("tol", 0.01) < min(errors[:-1], default=1)
    if options.get("method") == "rnm":
        close(state["duals"], steps[-1][1])
        matrix = oracle.incidence(state["edges"], len(initial))
        inverse = 1 if weights is None else 1 / weights[:, None]
        objectives = [
            -np.sum(matrix @ initial * y) - np.sum(inverse * (matrix.T @ y) ** 2) / 2
            for _, y in steps
        ]
        np.testing.assert_allclose(result.trace["dual_objective"], [0, *objectives], atol=1e-8)
        summary, optimum = result.to_dict(), np.sum((initial - result.average) ** 2 / inverse) / 2
        assert summary["dual_objective"] == pytest.approx(objectives[-1])
        assert summary["dual_gap"] == pytest.approx(optimum - objectives[-1], abs=1e-8)


def block_gossip(folder):
    graphs = [
        ("ring:30", 8),
        ("ring:30", 30),
        ("path:7", 1),
        ("star:9", 5),
        ("grid:5x6", 35),
        ("complete:7", 9),
        (nx.random_labeled_tree(23, seed=1), 15),
        (nx.connected_watts_strogatz_graph(70, 4, 0.3, seed=2), 80),
    ]
    for index, (graph, tau) in enumerate(graphs):
        for turn, method in enumerate(("rbk", "rnm", "rnm")):
            exchange, schedule = WAYS[(index + 2 * turn + turn // 2) % 4]
            vectors = {"values": "random", "dim": 3} if turn == index % 3 else {}
            check_block(
                folder,
                graph,
                method=method,
                tau=tau,
                seed=index,
                tol=0.3 if tau < 9 else 0.01,
                exchange=exchange,
                schedule=schedule,
                partition=("metis", "blocks")[turn % 2],
                **vectors,
            )


@pytest.mark.parametrize(
    "ranks", [1, 2, 3, *(pytest.param(n, marks=pytest.mark.slow) for n in (5, 30))]
)
def test_primal_and_dual_iterates(ranks, tmp_path):
    on_ranks(ranks, block_gossip, tmp_path)


def samplers_and_weights(folder):
    graph = nx.petersen_graph()
    nx.set_edge_attributes(graph, {edge: 1 + sum(edge) for edge in graph.edges}, "weight")
    for index, sampler in enumerate(("uniform", "path", "matching", "neighbourhood", "weighted")):
        for turn, (exchange, schedule) in enumerate(WAYS):
            check_block(
                folder,
                graph,
                values="random",
                dim=(1, 2, 1, 21)[(index + turn) % 4],
                weights=np.arange(1.0, 11) ** 2 if (index + turn) % 2 else None,
                method=("rnm", "rbk")[turn == index],
                sampler=sampler,
                tau=None if sampler == "neighbourhood" else 11,
                drop=0.3 * (turn % 2),
                iterations=12,
                window=(1, 5, None)[index % 3],
                exchange=exchange,
                schedule=schedule,
            )


@pytest.mark.parametrize("ranks", [1, 3, pytest.param(11, marks=pytest.mark.slow)])
def test_samplers_dropped_links_and_weighted_averages(ranks, tmp_path):
    on_ranks(ranks, samplers_and_weights, tmp_path)


def weighted_pairs(folder):
    for method, (exchange, schedule) in itertools.product(("rbk", "rnm"), WAYS):
        check_block(
            folder,
            nx.star_graph([2, 0, 1, 3]),
            values="random",
            weights=[1, 2, 4.5, 8],
            method=method,
            tau=2 if schedule == "seeded" else 1,
            drop=0.4 * (schedule == "seeded"),
            iterations=20,
            exchange=exchange,
            schedule=schedule,
        )


def test_a_lone_edge_between_two_ranks_keeps_their_weights(tmp_path):
    on_ranks(4, weighted_pairs, tmp_path)


def rivals(folder):
    for graph, dim in (("barbell:3,1", 1), ("grid:4x5", 3)):
        common = {"values": "random", "dim": dim, "iterations": 25}
        for exchange, schedule in WAYS[1:3]:
            way = {"exchange": exchange, "schedule": schedule, **common}
            if run := recorded(folder, graph, momentum=0.3, tau=3, **way):
                _, state, samples = run
                close(
                    state["values"], oracle.momentum(state["edges"], state["initial"], samples, 0.3)
                )
            if run := recorded(folder, graph, method="accelerated", **way):
                _, state, samples = run
                close(
                    state["values"], oracle.accelerated(state["edges"], state["initial"], samples)
                )
        if run := recorded(folder, graph, method="push-sum", **common):
            result, state, samples = run
            close(state["values"], oracle.push_sum(state["edges"], state["initial"], samples))
            assert result.mass_drift < 1e-14
        if run := recorded(folder, graph, method="metropolis", record=False, **common):
            result, state, _ = run
            close(state["values"], oracle.metropolis(state["edges"], state["initial"], 25))
            close(result.relative_error, oracle.relative_error(state["values"], state["initial"]))
        if run := recorded(
            folder, graph, method="allreduce", record=False, values="random", dim=dim
        ):
            result, state, _ = run
            assert result.iterations == 1
            close(state["values"] - state["initial"].mean(axis=0), 0)


@pytest.mark.parametrize("ranks", [1, 3, pytest.param(8, marks=pytest.mark.slow)])
def test_rival_methods(ranks, tmp_path):
    on_ranks(ranks, rivals, tmp_path)


def momentum_by_pairs(edges, initial, samples, alpha=0, beta=0, gamma=0, momentum=0):
    """Yields x after each iteration of either method, with every node updated every time."""
    x = second = initial
    for (edge,) in samples:
        z = alpha * second + (1 - alpha) * x
        averaged = z.copy()
        averaged[edges[edge]] = z[edges[edge]].mean(axis=0)
        x = averaged + momentum * (x - second)
        second = beta * second + (1 - beta) * z - gamma * (z - averaged)
        yield x


def few_sampled_nodes(folder):
    """Shards this large leave behind the nodes that are not sampled."""
    rng = np.random.default_rng(0)
    cases = [
        ({"method": "accelerated", "tol": 1e-7}, 0),
        ({"method": "accelerated", "tol": 0.05, "window": 37}, 0),
        ({"method": "accelerated", "tol": 3e-7}, 1e9),  # the output's rounding moves the stop
        ({"method": "accelerated", "params": {"alpha": 0, "beta": 1, "gamma": 2}, "tol": 0.1}, 0),
        ({"momentum": 0.4, "tau": 1, "tol": 0.02, "exchange": "p2p"}, 0),
    ]
    for turn, (options, offset) in enumerate(cases):
        values = offset + rng.normal(size=(128, 1 + 2 * (turn % 2)))
        if not (run := recorded(folder, "hypercube:7", values=values, **options)):
            continue
        result, state, samples = run
        steps = result.to_dict()["params"] or {"momentum": options["momentum"]}
        initial = values - offset
        iterates = list(momentum_by_pairs(state["edges"], initial, samples, **steps))
        errors = np.array([oracle.relative_error(x + offset - offset, initial) for x in iterates])
        np.testing.assert_allclose(state["values"], iterates[-1] + offset, rtol=2e-16, atol=1e-12)
        traced = result.trace["iteration"][1:] - 1
        np.testing.assert_allclose(result.trace["relative_error"][1:], errors[traced], rtol=1e-5)
        assert errors[-1] <= options["tol"] < errors[:-1].min()
        assert result.mass_drift < 1e-14

    weights = rng.random(400) + 0.1
    options = {"values": "random", "weights": weights, "tau": 3, "drop": 0.3, "iterations": 300}
    lazy, eager = (
        mpigossip.run("torus:20x20", momentum=0.5, window=window, **options) for window in (None, 1)
    )
    if lazy.values is not None:
        close(lazy.values, eager.values)
        close(lazy.trace["relative_error"], eager.trace["relative_error"])


@pytest.mark.parametrize("ranks", [1, 2])
def test_momentum_at_a_small_tau_has_the_iterates_and_the_stop_of_its_formula(ranks, tmp_path):
    on_ranks(ranks, few_sampled_nodes, tmp_path)


def tiny_messages(folder):
    """As if 48 bytes were the 2 GB limit: every kind of transfer has to be cut up."""
    import mpigossip.exchange.library

    mpigossip.exchange.library.LARGEST_MESSAGE = 48
    for exchange, schedule in itertools.product(("subcomm", "p2p"), ("coordinator", "scatter")):
        options = {"values": "random", "dim": 9, "tau": 16, "iterations": 4, "schedule": schedule}
        check_block(folder, "grid:4x4", method="rnm", exchange=exchange, **options)
    sent = mpigossip.run("ring:3", "random", dim=13, method="metropolis", iterations=1).cost
    assert (sent["average"]["messages"], sent["average"]["bytes"]) == (6 * 3, 6 * 104)


def test_messages_past_the_count_limit_are_split(tmp_path):
    on_ranks(3, tiny_messages, tmp_path)


def like_serial_sda(folder):
    if run := recorded(folder, "torus:3x4", method="rnm", tau=10, iterations=9):
        from mpigossip import theory

        _, state, samples = run
        system = theory.incidence_system("torus:3x4")
        serial = theory.sda(*system, state["initial"], sketch=samples, tol=None)
        close(state["values"], serial.x)
        close(state["duals"], serial.y)


def test_general_sda_gives_the_engines_iterates(tmp_path):
    on_ranks(3, like_serial_sda, tmp_path)


def large_cyclic_component():
    from mpi4py import MPI

    result = mpigossip.run("grid:150x150", "random", method="rnm", tau=44700)
    if MPI.COMM_WORLD.rank == 0:
        # With every edge sampled, the least-norm y has no circulation around any cell.
        flow = dict(zip(map(tuple, result.edges.tolist()), result.duals[:, 0], strict=True))
        cells = (150 * row + column for row in range(149) for column in range(149))
        curl = [
            flow[a, a + 1] + flow[a + 1, a + 151] - flow[a + 150, a + 151] - flow[a, a + 150]
            for a in cells
        ]
        assert result.iterations == 1
        close(curl, 0)
        assert result.to_dict()["dual_mismatch"] < 1e-12


@pytest.mark.parametrize("ranks", [1, 3])
def test_least_norm_step_on_a_large_component(ranks):
    on_ranks(ranks, large_cyclic_component)
