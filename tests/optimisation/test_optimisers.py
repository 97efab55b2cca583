"""The optimisers in a run, against the dense formulas, on one process and under mpiexec."""

from pathlib import Path

import networkx as nx
import numpy as np
import oracle
import pytest
import scipy.sparse
from launching import assert_refused, cli, cli_json, on_ranks

import mpigossip
from mpigossip import InputError, LeastSquares, Logistic

EXACT = ["extra", "nids", "gradient-tracking", "gd"]
GRAPH, NODES, STEP, L2 = nx.lollipop_graph(4, 3), 7, 0.03, 0.05
W = oracle.metropolis(np.array(GRAPH.edges), np.eye(NODES), 1)
_rng = np.random.default_rng(0)
X = _rng.normal(size=(60, 4)) * (_rng.random((60, 4)) < 0.8)
Y = np.sign(X @ _rng.normal(size=4) + _rng.logistic(size=60))
OWNERS = _rng.choice([0, 1, 2, 4, 5], 60)  # two nodes have no samples


def gradient(x, kind=Logistic):
    margins = (X * x[OWNERS]).sum(axis=1)
    slopes = -Y / (1 + np.exp(Y * margins)) if kind is Logistic else margins - Y
    return NODES / len(Y) * np.eye(NODES)[OWNERS].T @ (slopes[:, None] * X) + L2 * x


def dense(method, matrices, kind=Logistic):
    """x after an iteration with each of these matrices."""
    x = before = np.zeros((NODES, 4))
    y = g = g_before = gradient(x, kind)
    for k, w in enumerate(matrices):
        lazy, change = (np.eye(NODES) + w) / 2, STEP * (g - g_before)
        after = {
            "dgd": w @ x - STEP * g,
            "extra": 2 * lazy @ x - lazy @ before - change if k else w @ x - STEP * g,
            "nids": lazy @ (2 * x - before - change) if k else x - STEP * g,
            "gradient-tracking": w @ x - STEP * y,
            "gd": x - STEP * g.mean(axis=0),
        }[method]
        x, before, g, g_before = after, x, gradient(after, kind), g
        y = w @ y + g - g_before
    return x


def choco_sgd(iterations, gamma):
    """Algorithm 2 of Koloskova, Stich and Jaggi (2019), which keeps the top 2 of 4 entries."""
    x = public = np.zeros((NODES, 4))
    for _ in range(iterations):
        x = x - STEP * gradient(x)
        news = x - public
        public = public + news * (abs(news) >= np.sort(abs(news))[:, [2]])
        x = x + gamma * (W @ public - public)
    return x


def run(method, kind=Logistic, form=np.asarray, **options):
    options = {"iterations": 30, "params": {"step": STEP}} | options
    return mpigossip.run(GRAPH, objective=kind(form(X), Y, L2, OWNERS), method=method, **options)


def close(result, expected):
    if result.values is not None:
        np.testing.assert_allclose(result.values, expected, rtol=0, atol=1e-12)


class Matrices(mpigossip.Method):
    """Keeps each iteration's W."""

    def start(self, state, network):
        state["x"] = np.zeros_like(state["x"])

    def step(self, state, network):
        x = state["x"].reshape(-1, 30, NODES)
        x[:, network.iteration] = network.mix(np.eye(NODES)[network.nodes])


class Pulled(mpigossip.Objective):
    """Node i has (i + 1)/2 · ‖w − (i, 1)‖²."""

    dim = 2

    def gradient(self, x, nodes):
        return (nodes[:, None] + 1) * (x - np.column_stack((nodes, np.ones(len(nodes)))))


def iterates(folder):
    for method in ["dgd", *EXACT]:
        for kind, form in ((Logistic, np.asarray), (LeastSquares, scipy.sparse.csr_array)):
            close(run(method, kind, form), dense(method, [W] * 30, kind))
    compressed = run("dgd", compress="top:0.5", params={"step": STEP, "gamma": 0.4})
    close(compressed, choco_sgd(30, 0.4))
    values = np.arange(NODES * 30 * NODES).reshape(NODES, -1)
    seen = mpigossip.run(GRAPH, values, method=Matrices, drop=0.3, iterations=30).values
    for method in ("dgd", "gradient-tracking"):
        dropped, out = run(method, drop=0.3), Path(folder, method)
        sampled = run(method, mixing="sampled", tau=3, drop=0.2, out=out, record=True)
        if seen is not None:
            close(dropped, dense(method, seen.reshape(NODES, 30, NODES).swapaxes(0, 1)))
            state, samples = oracle.read_run(out)
            blocks = [oracle.averaging(state["edges"], NODES, rows) for rows in samples]
            close(sampled, dense(method, blocks))
    own = mpigossip.run(GRAPH, objective=Pulled(), method="nids", tol=1e-13)
    close(own, np.tile([4, 1], (NODES, 1)))
    noisy = run("gradient-tracking", batch=2, seed=5)
    if noisy.values is not None:
        np.save(Path(folder, "noisy.npy"), noisy.values)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [3, pytest.param(9, marks=pytest.mark.slow)])
def test_iterates_are_those_of_the_formulas_and_the_seed_fixes_the_batches(ranks, tmp_path):
    on_ranks(ranks, iterates, tmp_path)
    noisy = np.load(tmp_path / "noisy.npy")
    close(run("gradient-tracking", batch=2, seed=5), noisy)
    assert abs(run("gradient-tracking", batch=2, seed=6).values - noisy).max() > 1e-3
    close(run("gradient-tracking", batch=60), dense("gradient-tracking", [W] * 30))


@pytest.mark.parametrize("method", EXACT)
def test_the_default_step_reaches_the_solution_and_is_reported(method):
    for objective in (LeastSquares(X, Y, 0, "sorted"), Logistic(X, Y, L2, "dirichlet:0.1")):
        result = mpigossip.run("star:5", objective=objective, method=method, tol=1e-10)
        solution, params = objective.solution(), result.to_dict()["params"]
        error = np.linalg.norm(result.values - solution) / np.linalg.norm(solution) / 5**0.5
        assert result.converged
        assert error == pytest.approx(result.relative_error, rel=1e-3)
        again = mpigossip.run(
            "star:5", objective=objective, method=method, tol=1e-10, params=params
        )
        assert np.array_equal(again.values, result.values)


ONE_WAY = 0.5 * np.eye(6) + 0.5 * np.roll(np.eye(6), 1, axis=1)


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        ("ring:6", {"mixing": ONE_WAY}),
        ("ring:6", {"drop": 0.5, "drop_length": 5}),
        ("star:9", {"mixing": "sampled", "tau": 1}),
        ("star:9", {"mixing": "sampled", "tau": 6, "sampler": "matching"}),
        ("complete:6", {"mixing": "sampled", "tau": 15}),
        ("path:1", {}),
    ],
)
def test_gradient_tracking_converges_with_any_mixing(graph, options):
    objective = LeastSquares(X, Y, 0.3, "sorted")
    assert mpigossip.run(
        graph, objective=objective, method="gradient-tracking", tol=1e-5, **options
    ).converged


def test_the_curves():
    result, objective = run("gradient-tracking"), Logistic(X, Y, L2)
    x, last = result.values, {name: column[-1] for name, column in result.trace.items()}
    gap = objective.value(x.mean(axis=0)) - objective.value(objective.solution())
    assert last["objective_gap"] == pytest.approx(gap)
    assert last["disagreement"] == pytest.approx(np.linalg.norm(x - x.mean(axis=0)) / NODES**0.5)
    assert last["gradient_evaluations"] == 31 * NODES
    stopped = run("nids", iterations=None, tol=0.1)  # work past the stop is undone
    assert stopped.to_dict()["gradient_evaluations"] == stopped.iterations * NODES


@pytest.mark.parametrize(
    "options",
    [
        {"method": "nids"},
        {"method": "gradient-tracking", "batch": 2, "mixing": "sampled"},
        {"method": "dgd", "compress": "random:0.5", "form": scipy.sparse.csr_array},
    ],
)
def test_a_checkpoint_holds_the_data_and_resumes_exactly(options, tmp_path):
    whole = run(**options, params=None)
    run(**options, params=None, iterations=11, checkpoint=tmp_path / "saved")
    resumed = mpigossip.resume(tmp_path / "saved", iterations=30, out=tmp_path / "out")
    assert np.array_equal(resumed.values, whole.values)
    for name in ("objective_gap", "gradient_evaluations"):
        assert mpigossip.load(tmp_path / "out").trace[name][-1] == whole.trace[name][-1]


def test_an_own_objective_is_given_again_to_resume(tmp_path):
    mpigossip.run(GRAPH, objective=Pulled, method="extra", iterations=5, checkpoint=tmp_path)
    with pytest.raises(InputError, match="never loads code"):
        mpigossip.resume(tmp_path, iterations=9)
    whole = mpigossip.run(GRAPH, objective=Pulled, method="extra", iterations=9)
    close(mpigossip.resume(tmp_path, objective=Pulled(), iterations=9), whole.values)


class Narrow(mpigossip.Method):
    def step(self, state, network):
        network.gradient(state["x"][:, 0])


class Centred(Pulled):
    def gradient(self, x, nodes):
        return x - 0.1 * nodes[:, None] + 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rbk"}, "averages, and cannot minimise.*gradient-tracking"),
        ({"objective": None}, "minimises an objective, and there is none"),
        ({"tau": 2}, "only when its mixing is sampled"),
        ({"params": {"step": 0}}, "step"),
        ({"values": "random"}, "starts at 0"),
        ({"mixing": "sampled", "compress": "sign"}, "compress.*makes no sense"),
        ({"drop": 0.1, "compress": "sign"}, "drop.*makes no sense"),
        ({"method": "extra", "mixing": "sampled"}, "is no matrix"),
        ({"method": "nids", "mixing": ONE_WAY}, "needs a symmetric W"),
        ({"method": "nids", "drop": 0.1}, "one fixed W"),
        ({"objective": Pulled, "batch": 2}, "Pulled has none"),
        ({"method": Narrow}, "each of the objective's 10 unknowns"),
        ({"objective": Centred}, "the error has no scale"),
        ({"objective": Pulled, "l2": 2}, "made already"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        mpigossip.run("ring:6", **{"objective": "logistic", "method": "dgd"} | options)


@pytest.mark.mpi
def test_the_command_line(tmp_path):
    rows = [
        ",".join([*map(repr, row.tolist()), "ab"[int(b > 0)]]) for row, b in zip(X, Y, strict=True)
    ]
    (tmp_path / "data.csv").write_text("\n".join(["p,q,r,s,kind", *rows]))
    flags = (
        f"--graph ring:6 --objective logistic --data {tmp_path}/data.csv --l2 0.05 --split sorted"
    )
    summary = cli_json(*flags.split(), "--label", "kind", "--method", "extra", ranks=2)
    np.testing.assert_allclose(summary["target"], Logistic(X, Y, L2).solution(), atol=1e-14)
    network = "--label kind --method extra --ranks 2 --latency 0.001 --bandwidth 1e6"
    forecast = cli_json("predict", *flags.split(), *network.split())
    assert forecast["iterations"] == summary["iterations"]
    assert forecast["cost"]["average"]["bytes"] == summary["cost"]["average"]["bytes"] > 0
    done = cli(*flags.split(), "--label", "kind", "--method", "dgd", "--tol", "1e-6")
    assert done.returncode == 3
    assert "expected" in done.stderr
    assert_refused(cli(*flags.split(), "--method", "gd"), "--label", "p, q, r, s, kind")


def test_compare_runs_the_five_and_gives_sampled_mixing_to_those_that_take_it():
    options = {"objective": "logistic", "mixing": "sampled", "iterations": 10, "trials": 1}
    rows = mpigossip.compare("ring:6", tau=2, links="edges:20ms,10mbit", **options).to_dict()[
        "rows"
    ]
    assert {row["method"]: row["tau"] for row in rows} == {
        "dgd": 2,
        "extra": None,
        "nids": None,
        "gradient-tracking": 2,
        "gd": None,
    }
    with pytest.raises(InputError, match=r"applies to none.*one of dgd, gradient-tracking$"):
        mpigossip.compare("ring:6", methods="extra", **options)


def test_the_link_model_charges_one_message_for_both_halves_of_gradient_tracking():
    result = run("gradient-tracking", links="edges:20ms,8kbit")
    assert result.model_seconds == pytest.approx(30 * (0.02 + 2 * 4 * 8 / 1000))


@pytest.mark.parametrize("method", ["gd", "dgd"])
def test_momentum_is_that_of_sgd_in_torch(method, tmp_path):
    x = v = np.zeros((NODES, 4))
    for _ in range(30):
        v = 0.8 * v + gradient(x)
        x = W @ x - STEP * v if method == "dgd" else np.tile((x - STEP * v).mean(0), (NODES, 1))
    close(run(method, momentum=0.8), x)
    run(method, momentum=0.8, iterations=11, checkpoint=tmp_path)
    close(mpigossip.resume(tmp_path, iterations=30), x)


@pytest.mark.parametrize("options", [{"mixing": "sampled"}, {"compress": "top:0.5"}], ids=str)
def test_momentum_reaches_every_form_of_dgd(options):
    plain, heavy = (run("dgd", momentum=beta, **options) for beta in (0, 0.8))
    assert heavy.relative_error < 0.8 * plain.relative_error
