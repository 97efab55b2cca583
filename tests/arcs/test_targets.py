"""`target`, `ignore` and `metrics`, and values that start at their target."""

import time

import networkx as nx
import numpy as np
import pytest
from arc_cases import EXAMPLES, groups_of_ranks, metropolis_matrix, uneven_graph
from launching import assert_refused, cli, cli_json, on_ranks

from mpigossip import InputError, InputWarning, Method, load, resume, run

Maximum, Private = EXAMPLES["Maximum"], EXAMPLES["Private"]
GRAPH = uneven_graph(13)
VALUES = np.random.default_rng(0).normal(size=(13, 2)) + np.array([0, 50])
W = metropolis_matrix(GRAPH, nx.DiGraph(GRAPH).edges)


class Drifts(Method):
    def step(self, state, network):
        state["x"] = network.mix(state["x"]) + 0.5**network.iteration


def iterates(method, count):
    found = [VALUES]
    for k in range(count):
        found.append(W @ found[-1] + 0.5**k * (method is Drifts))
    return np.array(found)


def check_errors(where):
    for method in (Drifts, "metropolis"):
        for target in (None, "agreement", [2.0, 52.0]):
            for ignore in ([], [0, 1, 2, 3, 4, 7]):
                x = np.delete(iterates(method, 12), ignore, axis=1)
                average, means = x[0].mean(axis=0), x.mean(axis=1, keepdims=True)
                point = {"None": average, "agreement": means}.get(str(target), target)
                errors = np.linalg.norm(x - point, axis=(1, 2))
                options = {"method": method, "target": target, "ignore": ignore, **where}
                result = run(GRAPH, VALUES, iterations=12, **options)
                np.testing.assert_allclose(result.average, average)
                if target or ignore:
                    bias = np.linalg.norm(means[-1] - average)
                    assert result.bias == pytest.approx(bias, abs=1e-12)
                if result.trace:
                    np.testing.assert_allclose(result.trace["relative_error"], errors / errors[0])
                if (errors[:6] > (enough := 1.0001 * errors[6])).all():
                    assert run(GRAPH, VALUES, tol=enough / errors[0], **options).iterations == 6

    # Nodes that agree exactly have no error, however large their values.
    for base in (1e9 + 0.1, 1e9 + 0.7, 1e15 / 7):
        options = {"method": Maximum, "target": "agreement", "tol": 1e-300, **where}
        result = run("path:13", base + np.arange(13) / 3, **options)
        assert (result.iterations, result.relative_error) == (12, 0)


def check_metrics(where, is_root=True):
    calls = []

    def corner(x):
        calls.append(x[-1, 1])
        x[:] = 0  # which must not reach the run
        return calls[-1]

    for method in (Drifts, "metropolis"):
        for stop in ({"iterations": 0}, {"iterations": 450}, {"tol": 1e-9, "window": 1000}):
            calls.clear()
            options = {"method": method, "target": "agreement", **stop, **where}
            result = run(GRAPH, VALUES, metrics={"corner": corner, "top": np.max}, **options)
            plain = run(GRAPH, VALUES, **options)
            for phase, cost in plain.cost.items():
                assert [result.cost[phase][key] == cost[key] for key in ("calls", "bytes")] == [
                    1,
                    1,
                ]
            if not is_root:
                assert not calls and result.metrics is None
                continue
            at = result.metrics["iteration"]
            assert len(calls) == len(at) <= 200 and (np.diff(at) > 0).all()
            assert (at[0], at[-1]) == (0, plain.iterations) and len(at) > min(at[-1], 50)
            x = iterates(method, plain.iterations)[at]
            np.testing.assert_allclose(result.metrics["corner"], x[:, -1, 1])
            np.testing.assert_allclose(result.metrics["top"], x.max(axis=(1, 2)))


def test_the_error_and_the_bias():
    check_errors({})


def test_metrics_see_the_iterates():
    check_metrics({})


def on_shards():
    for comm in groups_of_ranks(3):
        check_errors({"comm": comm, "partition": "blocks"})  # all of rank 0's nodes are ignored
        check_metrics({"comm": comm}, comm.rank == 0)
        with pytest.raises(InputError, match="no scale"):
            run("ring:6", np.ones(6), method=Private, comm=comm)
        with pytest.raises(InputError, match="one real number"):
            run("ring:6", metrics={"all": lambda x: x}, comm=comm)
    result = run("path:3", method=Maximum, target="agreement", ignore=[1], metrics={"top": np.max})
    assert (result.iterations, result.bias) == (1, 0.5)


@pytest.mark.mpi
def test_on_ranks():
    on_ranks(4, on_shards)


def test_metrics_are_outside_the_clock():
    result = run("ring:8", iterations=5, metrics={"nap": lambda x: time.sleep(0.05) or 1})
    assert result.seconds < 0.05 and result.trace["seconds"][-1] < 0.05


def test_a_long_run_has_at_most_200_observations():
    for stop in ({"iterations": 100_003}, {"max_iterations": 3_000_001, "tol": 1e-300}):
        result = run("ring:500", tau=1, metrics={"top": np.max}, **stop)
        at = result.metrics["iteration"]
        assert 150 < len(at) <= 200 and (at[0], at[-1]) == (0, result.iterations)


def test_a_goal_and_its_metrics_are_stored_and_resumed(tmp_path):
    metrics = {"spread, in °C": np.ptp, "=low": np.min}
    options = {"method": "metropolis", "target": [0, 50], "ignore": [3], "metrics": metrics}
    whole = run(GRAPH, VALUES, iterations=30, **options)
    run(GRAPH, VALUES, iterations=11, checkpoint=tmp_path / "saved", **options)
    resume(tmp_path / "saved", iterations=30, metrics=metrics, out=tmp_path / "out")
    loaded = load(tmp_path / "out")
    assert (loaded.bias, loaded.relative_error) == (whole.bias, whole.relative_error)
    assert (loaded.to_dict()["target"], loaded.to_dict()["ignore"]) == ([0, 50], [3])
    np.testing.assert_equal(loaded.metrics, whole.metrics)
    with pytest.raises(InputError, match="target"):
        resume(tmp_path / "saved", target="agreement")


@pytest.mark.filterwarnings("ignore::mpigossip.InputWarning")
@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("1.5,2,-3\n", None),
        ("1.5\n2\n-3\n", None),
        ("\ufeffa;b;c\r\n1,5;2;-3\r\n", None),
        ("name,value\na,1.5\nb,2\nc,-3\n", "'value' alone"),
        ("1,5\n2\n-3\n", None),
    ],
)
def test_a_target_from_a_file(text, note, tmp_path):
    (path := tmp_path / "target.csv").write_text(text)
    result = run("ring:5", "random", dim=3, target=path, iterations=1)
    assert result.to_dict()["target"] == [1.5, 2, -3]
    assert note is None or note in result.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("x,y,z\n1,nan,3\n", "line 2: 'nan'"), ("", "empty"), ("1\n2\n", "does not hold 3 numbers")],
)
def test_a_bad_target_file_gets_its_true_cause(text, cause, tmp_path):
    (path := tmp_path / "target.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        run("ring:5", "random", dim=3, target=path)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"target": "agree"}, "give agreement"),
        ({"target": [1, 2]}, "has 2 numbers"),
        ({"target": np.nan}, "finite"),
        ({"ignore": [0]}, "no node"),
        ({"ignore": range(1, 6)}, "every node"),
        ({"metrics": [np.max]}, "dict from names"),
        ({"metrics": {"iteration": np.max}}, "another name"),
        ({"method": "async", "target": "agreement"}, "makes no sense"),
    ],
)
def test_a_bad_goal_is_refused(options, phrase):
    with pytest.raises(InputError, match=phrase):
        run("ring:5", **options)


def test_the_command_line():
    found = cli_json("--graph", "ring:5", "--ignore", "1,2", "--target=-4", "--iterations", 0)
    assert (found["ignore"], found["target"], found["average"]) == ([1, 2], [-4], [4])
    assert_refused(cli("--target", "missing.csv"), "--target", "a file that exists")


@pytest.mark.parametrize("value", [0, 0.1, 1e-200, 1e200])
def test_equal_values_are_converged_only_if_the_method_stays(value):
    values, noisy = np.full(9, value), Private(sigma=max(1.0, value))
    for method in ("rbk", Maximum, EXAMPLES["RunningSums"], EXAMPLES["RelaySum"]):
        result = run("path:9", values, method=method)
        assert result.converged and not result.iterations and not result.notes
    for target in (None, "agreement", value):
        with pytest.raises(InputError, match=r"no scale.*target"):
            run("path:9", values, method=noisy, target=target)
    with pytest.warns(InputWarning, match=r"no scale.*target"):
        result = run("path:9", values, method=noisy, iterations=5)
    assert result.reason == "iterations" and not result.converged
    assert result.relative_error == pytest.approx(np.hypot.reduce(result.values[:, 0] - value))


def test_values_that_are_almost_equal_get_a_note_when_they_diverge():
    with pytest.warns(InputWarning, match=r"started almost.*target"):
        tiny = np.array([0.3, 0.1 + 0.2, 0.3]) / 2**30
        assert run("path:3", tiny, method=Private).reason == "diverged"
    assert not run("path:3", method=Private(sigma=1e9)).notes


def test_the_rate_is_no_bound_on_another_error():
    from mpigossip.engine.loading import load_problem
    from mpigossip.options.table import Inputs, Settings
    from mpigossip.theory.rates import why_no_rate

    for goal, applies in (
        ({"target": "agreement"}, True),
        ({"target": 1}, False),
        ({"ignore": 1}, False),
    ):
        problem = load_problem(Inputs("ring:5", **goal), 0, 1)
        assert (why_no_rate(problem, Settings()) is None) == applies


def test_agreement_waits_for_the_nodes_to_wake():
    spike = np.arange(3000) == 0  # under this seed, no node near it wakes for thousands of steps
    options = {"method": EXAMPLES["Broadcast"], "target": "agreement", "tol": 0.9, "seed": 4}
    result = run("ring:3000", spike, **options)
    assert result.converged and result.iterations > 2000


def test_a_late_move_is_seen_through_short_windows():
    class Waits(Method):
        def step(self, state, network):
            state["x"] += network.iteration == 20

    with pytest.raises(InputError, match="no scale"):
        run("ring:5", np.ones(5), method=Waits, window=3)
    still = run("ring:5", np.ones(5), method=Maximum, window=3, metrics={"top": np.max})
    assert still.to_dict()["node_traffic"]["bytes"] == 0 and still.metrics["iteration"] == [0]


def test_an_ignored_node_can_move_equal_values():
    with pytest.raises(InputError, match="no scale"):
        run("ring:5", [9, 1, 1, 1, 1], method="metropolis", ignore=[1])
    assert run("ring:5", [1, 1, 1, 1, 1], ignore=[1]).converged


def test_a_target_gives_equal_values_a_scale():
    result = run(GRAPH, np.zeros(13), method=Drifts, target=2, tol=1e-3)
    assert (result.iterations, result.converged) == (10, True)
