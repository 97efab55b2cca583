"""`predict` against the meter and closed forms, and `calibrate`."""

import json

import networkx as nx
import numpy as np
import pytest
from launching import TESTS, assert_refused, cli, cli_json, on_ranks
from scipy.linalg import expm

import mpigossip
from mpigossip import InputError, run
from mpigossip.cli.forecast_report import summarise
from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.studies import forecast
from mpigossip.studies.forecast import iterations
from mpigossip.studies.forecast.iterations import Diffusion

NETWORK = {"latency": 1e-3, "bandwidth": 1e6}


def predict(**options):
    return mpigossip.predict(**NETWORK | options).to_dict()


class Twice(mpigossip.Method):
    def step(self, state, network):
        state["x"] = network.mix(network.average(np.tile(state["x"], 3))[:, :1])


class Triggered(mpigossip.Method):
    """A node speaks only if it has moved, so the masks depend on the values."""

    def start(self, state, network):
        state["said"] = np.full_like(state["x"], np.inf)
        network.shift(state["x"], 2)

    def step(self, state, network):
        moved, row = abs(state["x"] - state["said"])[:, 0] > 0.01, network.arcs.row
        state["said"] = np.where(moved[:, None], state["x"], state["said"])
        got, arrived = network.send(state["x"][row], where=moved[row])
        pull = (got - state["x"][row]) * arrived[:, None]
        state["x"] = state["x"] + network.reduce(pull) / (1 + network.degrees[:, None])
        if network.iteration == 70:
            network.mix(state["x"].astype(np.float32), unpack=lambda rows: rows)


def counts_equal_the_meters():
    from mpi4py import MPI

    cases = [
        {"graph": "grid:2x3", "tau": 4},
        {"graph": "grid:2x3", "tau": 1, "method": "rnm"},
        {"graph": "ring:6", "tau": 3, "method": "rnm", "schedule": "seeded"},
        {"graph": "star:4", "tau": 2, "window": 5},
        {"graph": "ring:6", "method": "accelerated", "tau": 1},
        {"graph": "grid:9x9", "tau": 70, "values": "random", "dim": 5, "partition": "blocks"},
        {"graph": "small-world:60", "tau": 20, "sampler": "path", "drop": 0.3, "tol": 0.2},
        {"graph": "complete:6", "tau": 3, "weights": np.arange(1.0, 7), "momentum": 0.2},
    ]
    cases.append({"graph": "grid:5x5", "tau": 6, "method": Twice})
    others = [
        {"graph": "grid:5x5", "method": name}
        for name in ("chebyshev", "push-sum", "ceca", "choco", "allreduce")
    ]
    others += [
        {"graph": "grid:5x5", "method": method, "drop": 0.4, "drop_length": length}
        for method, length in (("metropolis", 3), ("push-sum", 1))
    ]
    others += [
        {"graph": graph, "method": Triggered, "iterations": 90, "drop": drop}
        for graph, drop in (("complete:30", 0.3), ("grid:5x5", 0), ("ring:4", 0.3))
    ]
    cases.append({"graph": "grid:5x5", "tau": 9, "schedule": "scatter"})
    for options in cases + others:
        for exchange in ("p2p", "subcomm") if "tau" in options else [None]:
            result = run(exchange=exchange, **options)
            if result.values is not None:
                asked = options | {"ranks": 6, "exchange": exchange}
                found = predict(comm=MPI.COMM_SELF, **asked)
                assert found["iterations"] == result.iterations, options
                assert found["exact_counts"] == (found["exchange"] == "p2p"), options
                for phase, cost in found["cost"].items():
                    if phase == "monitor" and options.get("method") in (Twice, Triggered):
                        continue  # its first step is checked
                    assert cost.items() <= result.cost[phase].items(), (options, exchange, phase)


@pytest.mark.mpi
@pytest.mark.slow
def test_predicted_counts_equal_the_meters():
    on_ranks(6, counts_equal_the_meters)


def unequal_links():
    network, random = nx.petersen_graph(), np.random.default_rng(3)
    for *_, link in network.edges(data=True):
        link.update(latency=random.uniform(1e-3, 0.02), bandwidth=random.uniform(1e4, 1e5))
    return network


@pytest.mark.parametrize(
    "options",
    [
        {"method": "rbk", "tau": 4, "exchange": "p2p"},
        {"method": Twice, "tau": 3, "exchange": "p2p", "schedule": "seeded", "dim": 1},
        {"method": "chebyshev", "access": 3e4},
        {"method": "push-sum"},
        {"method": "ceca"},
        {"method": "allreduce"},
    ],
)
def test_the_gossip_takes_the_seconds_that_a_run_has_in_the_model(options):
    options = {"links": unequal_links(), "values": "random", "dim": 20} | options
    options |= {"compute": [0.01] + [0.001] * 9}
    real, found = run(**options), mpigossip.predict(**options).to_dict()
    assert found["gossip_seconds"] == pytest.approx(real.model_seconds, rel=1e-9)
    assert found["allreduce"] == real.to_dict()["links"]["allreduce"]
    assert found["monitor_seconds"] > 0
    parts = (found[f"{part}_seconds"] for part in ("gossip", "planning", "monitor"))
    assert found["seconds"] == pytest.approx(sum(parts))


@pytest.mark.parametrize(
    ("mpi", "ranks", "monitor", "schedule"),
    [
        ("mpich", 2, 2, 1),  # it halves and doubles, if the row has a number for each rank
        ("mpich", 8, 6, 3),
        ("mpich", 2**11, 11, 11),
        ("openmpi", 2, 1, 1),
        ("openmpi", 8, 3, 3),
    ],
)
def test_the_monitor_and_the_schedule_take_the_librarys_rounds(mpi, ranks, monitor, schedule):
    found = predict(graph="path:2", ranks=ranks, iterations=40, window=10, bandwidth=1e15, mpi=mpi)
    assert found["monitor_seconds"] == pytest.approx(4 * monitor * 1e-3)
    assert found["planning_seconds"] == pytest.approx(4 * schedule * 1e-3)


@pytest.mark.parametrize(
    ("mpi", "dim", "rounds"),
    [
        ("mpich", 1, 1),
        ("mpich", 100, 2),  # Rabenseifner's
        ("openmpi", 100, 1),
        ("openmpi", 900, 2),  # a ring
        ("openmpi", 20_000, 6),  # and a handshake before each half
    ],
)
def test_a_pairs_sum_takes_the_rounds_of_the_librarys_algorithm(mpi, dim, rounds):
    pair = {"graph": "path:2", "values": "random", "dim": dim, "bandwidth": 1e15, "mpi": mpi}
    short, long = (predict(iterations=count, **pair)["gossip_seconds"] for count in (40, 80))
    assert long - short == pytest.approx(40 * rounds * 1e-3)


@pytest.mark.parametrize(("ranks", "rounds"), [(7, 2), (16, 4 + 4), (9, 3 + 8), (1000, 9 + 999)])
def test_mpich_broadcasts_a_long_schedule_by_a_scatter(ranks, rounds):
    """Its 16 kB then go by doubling or round a ring. Fewer than 8 ranks keep the tree."""
    options = {"graph": "ring:6", "tau": "4", "iterations": 1000, "window": 1000, "exchange": "p2p"}
    found = predict(ranks=ranks, mpi="mpich", bandwidth=1e15, **options)
    assert found["planning_seconds"] == pytest.approx(rounds * 1e-3, rel=0.002)


def test_each_gradient_takes_the_time_that_it_has_in_a_run():
    work = {"graph": "ring:8", "objective": "logistic", "links": "edges:250ms,inf", "compute": 1}
    for method, seconds in ("gradient-tracking", 21 + 20 * 0.25), ("nids", 20 + 19 * 0.25):
        found = mpigossip.predict(method=method, iterations=20, **work).to_dict()
        assert found["gossip_seconds"] == pytest.approx(seconds)


def test_a_payload_is_refused():
    with pytest.raises(TypeError, match="payload"):
        predict(payload="1MB")


def test_accelerated_gossip_is_followed_to_its_end():
    options = {"graph": "grid:40x40", "method": "accelerated", "values": "random", "dim": 30}
    assert predict(ranks=2, **options)["iterations"] == run(**options).iterations


def test_the_ranks_of_a_host_share_its_link():
    options = {"method": "one-peer", "graph": "ring:8", "values": "random", "dim": 125_000}
    alone, shared = (predict(ranks_per_host=k, **options)["gossip_seconds"] for k in (1, 4))
    # The hops are 1, 2 and 4, and so many of a host's four rows leave it.
    assert (alone, shared) == pytest.approx((3, 7), rel=0.01)


def test_a_larger_graph_is_shared_out_among_the_places():
    options = {"graph": "path:40", "method": "metropolis", "iterations": 1, "partition": "blocks"}
    line = nx.path_graph("ABCD")
    nx.set_edge_attributes(line, {("A", "B"): 0.01, ("B", "C"): 0.05, ("C", "D"): 0.02}, "latency")
    every, two = (mpigossip.predict(links=line, ranks=n, **options).to_dict() for n in (None, 2))
    assert (every["ranks"], every["gossip_seconds"], two["gossip_seconds"]) == (4, 0.05, 0.01)
    assert any("in their order" in note for note in every["notes"])
    for bad, phrase in (({"ranks": 5}, "4 places"), ({"latency": 1}, "give one of them")):
        with pytest.raises(InputError, match=phrase):
            mpigossip.predict(links=line, **options | bad)


def test_rows_name_their_exchange_and_schedule():
    methods = "rbk,rbk[exchange=p2p,schedule=seeded],metropolis"
    found = mpigossip.predict("ring:6", links="edges:5ms,1mbit", methods=methods).to_dict()
    ways = {(row["exchange"], row["schedule"]) for row in found["rows"]}
    assert ways == {("subcomm", "coordinator"), ("p2p", "seeded"), ("p2p", None)}
    assert "subcomm, coordinator" in summarise(found)


def test_masks_that_were_not_followed_to_the_end_are_not_called_exact(monkeypatch):
    monkeypatch.setattr(forecast, "SERIAL_BUDGET", 0.001)
    found = predict(graph="grid:5x5", method=Triggered, iterations=90)
    assert not found["exact_counts"] and "calls vary" in found["doubts"]


@pytest.mark.parametrize(("nodes", "hops"), [(2, 1), (3, 2), (4, 3), (9, 8)])
def test_a_path_averages_in_the_time_of_one_crossing(nodes, hops):
    options = {
        "graph": f"path:{nodes}",
        "tau": str(nodes - 1),
        "exchange": "p2p",
        "bandwidth": 1e15,
    }
    short, long = (
        predict(iterations=count, window=1000, schedule="seeded", **options) for count in (100, 200)
    )
    assert long["seconds"] - short["seconds"] == pytest.approx(100 * hops * 1e-3)
    assert long["messages"] == 200 * 2 * (nodes - 1)


def test_messages_inside_collectives_are_shown_as_a_lower_bound():
    # Three edges of a ring are a forest, so its allreduces send at least two messages for each.
    found = predict(graph="ring:8", tau="3", iterations=50)
    assert (found["messages"], found["wire_messages"]) == (None, 50 * 3 * 2)
    assert "≥ 300 " in summarise(found)


def test_long_vectors_take_the_time_of_their_bytes():
    found = predict(graph="path:2", values="random", dim=125_000, iterations=10, exchange="p2p")
    assert found["seconds"] == pytest.approx(10, rel=0.01)


def test_a_run_too_long_to_follow_is_extrapolated_and_says_so(monkeypatch):
    options = {"graph": "ring:100", "tau": "10", "exchange": "p2p"}
    exact = predict(**options)
    monkeypatch.setattr(forecast, "SERIAL_BUDGET", 0.0005)
    monkeypatch.setattr(forecast, "TRAFFIC_BUDGET", 100_000)
    rough = predict(**options)
    assert (exact["seconds_from"], rough["seconds_from"]) == ("all", "sample")
    assert (exact["exact_counts"], rough["exact_counts"]) == (True, False)
    for name in ("iterations", "messages", "bytes", "seconds"):
        assert rough[name] == pytest.approx(exact[name], rel=0.1)


def test_rough_values_are_extrapolated_though_no_mode_dominates(monkeypatch):
    options = {"graph": "grid:100x100", "values": "random", "tol": 0.02}
    monkeypatch.setattr(forecast, "SERIAL_BUDGET", 0.01)
    monkeypatch.setattr(forecast, "TRAFFIC_BUDGET", 10_000)
    found = predict(tau="100", ranks=4, **options)
    assert found["iterations_from"] == "diffusion"
    assert found["iterations"] == pytest.approx(run(tau=100, **options).iterations, rel=0.1)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]
)
def test_iterations_over_a_spread_of_problems(seed, monkeypatch):
    """The budget is far too small for the run itself, so the columns are sketched."""
    rng = np.random.default_rng(seed)
    method = ("rbk", "accelerated", "chebyshev", "metropolis", "push-sum")[seed % 5]
    graph = str(
        rng.choice(["geometric:150", "grid:12x12", "small-world:150", "regular:200,4", "ring:40"])
    )
    options = {
        "graph": graph,
        "values": "random",
        "dim": int(rng.choice([50, 400])),
        "method": method,
        "seed": seed,
    }
    options |= {"tau": int(rng.choice([1, 10, 35]))} if method == "rbk" else {}
    real = run(**options)
    affordable = iterations.Counter.affordable
    monkeypatch.setattr(
        iterations.Counter,
        "affordable",
        lambda self, run, width: 8 if width > 24 else affordable(self, run, width),
    )
    monkeypatch.setattr(forecast, "SERIAL_BUDGET", 3)
    found = predict(ranks=4, **options)
    assert found["iterations_from"] == "sketch"
    assert found["iterations"] == pytest.approx(real.iterations, rel=0.15)
    assert found["iterations_interval"][0] <= real.iterations <= found["iterations_interval"][1]


def test_a_far_extrapolation_says_that_it_cannot_be_trusted(monkeypatch):
    monkeypatch.setattr(forecast, "SERIAL_BUDGET", 0.002)
    found = predict(graph="ring:200", method="accelerated")
    assert not found["trusted"] and "Not to be trusted" in summarise(found)


def test_methods_are_ranked_for_the_network():
    problem = {"graph": "ring:16", "values": "random", "dim": 500, "methods": "metropolis,choco"}
    assert predict(bandwidth=1e4, **problem)["best"] == "choco"
    ranked = predict(graph="ring:16", methods=["rbk", "metropolis", "ceca"])["rows"]
    assert [row["method"] for row in ranked] == ["ceca", "metropolis", "rbk"]


@pytest.mark.parametrize("error", [0.9, 0.1, 1e-3, 1e-9])
def test_diffusion_agrees_with_the_dense_exponential(error):
    graph = nx.lollipop_graph(6, 30)
    values = np.random.default_rng(0).normal(size=(36, 2))
    laplacian = SparseLaplacian(36, np.array(graph.edges), np.ones(graph.size()))
    time = Diffusion(laplacian.matrix(), values).time_to(error) / (2 * graph.degree[5])
    values -= values.mean(axis=0)
    left = expm(-time * nx.laplacian_matrix(graph).toarray()) @ values
    assert np.linalg.norm(left) / np.linalg.norm(values) == pytest.approx(error, rel=0.01)


def test_a_tau_whose_dual_solves_are_unknown_is_marked_and_not_the_best():
    found = predict(graph="grid:2x3", tau="3,7", method="rnm", exchange="p2p")
    marks = [(row["exact_counts"], row["lower_bound"]) for row in found["rows"]]
    assert marks == [(True, False), (False, True)]
    assert found["best_tau"] == found["fewest_bytes_tau"] == 3
    assert summarise(found).count(" >") == 4  # three cells, and the remark


def test_a_stored_calibration_gives_a_table_that_says_it_is_a_model():
    done = cli("predict", "--calibration", TESTS / "stored" / "format-1", "--ranks-per-host", 4)
    assert done.returncode == 0, done.stderr
    assert "is a model" in done.stdout and "The best is" in done.stdout


def test_a_stored_calibration_gives_the_computing_and_the_library():
    found = mpigossip.predict(
        calibration=TESTS / "stored" / "calibration-1.json", tau=[2]
    ).to_dict()
    assert found["mpi"] == "mpich" and found["compute_seconds"] > 0
    assert found["network"]["within_host"]["latency"] == pytest.approx(4.176e-6)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("{", "not valid JSON"),
        ("[]", "not a calibration"),
        ('{"format": 2, "within_host": {}}', "upgrade"),
        ('{"format": 1, "within_host": {"latency": -1, "bandwidth": 1}}', "above 0"),
        ('{"format": 1, "within_host": {"latency": 1, "bandwidth": 1}}', "between_hosts link"),
    ],
)
def test_a_bad_calibration_is_refused(text, phrase, tmp_path):
    (tmp_path / "c.json").write_text(text)
    with pytest.raises(InputError, match=phrase):
        mpigossip.predict(calibration=tmp_path / "c.json", ranks_per_host=2)


def test_a_missing_network_and_a_lone_rank_are_refused(tmp_path):
    assert_refused(cli("predict", "--latency", 1), "--bandwidth")
    assert_refused(cli("calibrate", cwd=tmp_path), "mpiexec -n 2")


@pytest.mark.mpi
def test_calibrate_saves_what_predict_reads(tmp_path):
    measured = cli_json("calibrate", ranks=2, cwd=tmp_path)
    assert measured == json.loads((tmp_path / "calibration.json").read_text())
    assert measured["between_hosts"] is None and min(measured["within_host"].values()) > 0
    found = mpigossip.predict(calibration=tmp_path, tau=[1, 5]).to_dict()
    assert 0 < found["compute_seconds"] < found["seconds"]
    assert found["network"]["within_host"] == measured["within_host"]


@pytest.mark.slow
def test_a_sample_of_a_long_run_does_not_take_its_first_communicators_for_the_rule(monkeypatch):
    options = {"graph": "grid:40x40", "tau": "30", "iterations": 40_000}
    monkeypatch.setattr(forecast, "TRAFFIC_BUDGET", 10**9)
    whole = predict(**options)
    monkeypatch.setattr(forecast, "TRAFFIC_BUDGET", 400_000)
    sample = predict(**options)
    assert (whole["seconds_from"], sample["seconds_from"]) == ("all", "sample")
    assert sample["seconds"] == pytest.approx(whole["seconds"], rel=0.15)
