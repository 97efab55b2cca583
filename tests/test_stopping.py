"""When a run stops, and what it reports then. One process, through the API."""

from fractions import Fraction

import numpy as np
import oracle
import pytest
from launching import ROOT, cli

from mpigossip import InputError, run


@pytest.mark.parametrize(
    ("graph", "tau", "mean", "spread"),
    [
        ("ring:30", 1, 6000, 109),
        ("ring:30", 2, 2798, 60),
        ("ring:30", 10, 301, 13),
        ("grid:4x4", 1, 383, 31),
        ("grid:4x4", 4, 69, 8),
    ],
)
def test_iteration_counts_match_a_plain_serial_program(graph, tau, mean, spread):
    counts = [run(graph, tau=tau, seed=seed).iterations for seed in range(100)]
    assert np.mean(counts) == pytest.approx(mean, abs=0.5 + 0.4 * spread)
    assert np.std(counts) == pytest.approx(spread, rel=0.3)


@pytest.mark.parametrize(
    ("graph", "options", "about"),
    [
        ("ring:30", {"tau": 1, "momentum": 0.4}, 3500),
        ("ring:30", {"method": "accelerated"}, 1250),
        ("ring:100", {"method": "accelerated"}, 13_000),
        ("ring:100", {"tau": 1}, 221_000),
    ],
)
def test_momentum_and_acceleration_save_iterations(graph, options, about):
    counts = [run(graph, seed=seed, **options).iterations for seed in range(10)]
    assert np.mean(counts) == pytest.approx(about, rel=0.1)


@pytest.mark.parametrize("limit", [{}, {"iterations": 10**9}])
def test_too_much_momentum_is_found_to_diverge(limit):
    result = run("ring:30", tau=1, momentum=0.6, **limit)
    assert (result.reason, result.stopped_short) == ("diverged", True)
    assert np.isfinite(result.values).all()


@pytest.mark.parametrize("method", ["rbk", "rnm"])
def test_sampling_every_edge_converges_in_one_step(method):
    result = run("grid:5x7", method=method, tau=58, tol=1e-13)
    assert result.iterations == 1
    np.testing.assert_allclose(result.values, 18, rtol=1e-15)


@pytest.mark.parametrize("window", [None, 1, 3, 100_000])
@pytest.mark.parametrize(
    ("graph", "tau", "method"), [("ring:12", 1, "rbk"), ("star:3000", 7, "rnm")]
)
def test_it_stops_at_the_first_crossing_whatever_the_window(graph, tau, method, window):
    options = {"tau": tau, "method": method, "tol": 0.3}
    result = run(graph, window=window, **options)
    before, at = (run(graph, iterations=result.iterations - back, **options) for back in (1, 0))
    initial = np.arange(1.0, len(at.values) + 1)[:, None]
    assert oracle.relative_error(at.values, initial) <= 0.3
    assert oracle.relative_error(before.values, initial) > 0.3
    np.testing.assert_array_equal(result.values, at.values)
    np.testing.assert_array_equal(result.duals, at.duals)


@pytest.mark.parametrize("dim", [1, 11])
def test_the_error_keeps_its_digits_far_below_the_root_of_epsilon(dim):
    initial = np.random.default_rng(0).normal(size=(20, dim))
    initial -= initial.mean(axis=0)
    result = run("ring:20", initial, tau=3, tol=1e-13)
    assert result.converged
    assert result.relative_error == pytest.approx(
        oracle.relative_error(result.values, initial), 1e-3
    )


@pytest.mark.parametrize("method", ["rbk", "rnm", "accelerated", "metropolis", "push-sum"])
@pytest.mark.parametrize(("graph", "values"), [("path:1", [7.5]), ("ring:3", [0.1] * 3)])
def test_there_is_nothing_to_do_for_one_node_or_equal_values(graph, values, method):
    result = run(graph, values, method=method)
    assert (result.iterations, result.converged, result.relative_error) == (0, True, 0)
    assert result.values[:, 0].tolist() == values
    assert run(graph, values, method=method, iterations=3).values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("shift", "scale"), [(1e9, 1), (-1e9, 1), (0, 1e-200), (0, 1e200), (0, 1e307), (0, 1e-305)]
)
def test_extreme_values_behave_as_ordinary_ones(shift, scale):
    index = np.arange(1.0, 17)
    plain, result = (
        run("grid:4x4", values, method="rnm", tau=12, tol=1e-4)
        for values in (index, shift + scale * index)
    )
    assert result.iterations == plain.iterations
    assert result.average[0] == pytest.approx(shift + 8.5 * scale, rel=1e-15, abs=0)
    np.testing.assert_allclose(result.values, shift + scale * plain.values, rtol=1e-13)
    if scale < 1e300:
        np.testing.assert_allclose(result.duals / scale, plain.duals, atol=1e-10)
    assert result.mass_drift < 1e-15


def test_columns_of_very_different_sizes_are_each_averaged():
    scales = np.array([1e200, 1e-200, 0])
    result = run("ring:8", np.arange(1.0, 9)[:, None] * scales + [0, 0, 3e300], tol=1e-9)
    np.testing.assert_allclose(result.values, np.tile([4.5e200, 4.5e-200, 3e300], (8, 1)), 1e-8)


@pytest.mark.parametrize(
    "options",
    [{}, {"tau": 1}, {"method": "accelerated"}, {"momentum": 0.3}, {"method": "push-sum"},
     {"method": "metropolis"}, {"method": "allreduce"}, {"method": "rnm", "tau": 30}],
)  # fmt: skip
def test_an_unreachable_tolerance_ends_the_run(options):
    result = run("ring:30", "random", tol=1e-30, **options)
    assert (result.reason, result.converged) == ("stalled", False)
    assert result.relative_error < 1e-11


def test_the_tolerance_is_judged_on_the_values_as_they_are_reported():
    values = 1e9 + np.random.default_rng(0).random(30)
    assert run("ring:30", values, tol=1e-12).reason == "stalled"
    result = run("ring:30", values, tol=1e-6)
    mean = sum(map(Fraction, values)) / 30
    before, after = (
        sum((Fraction(v) - mean) ** 2 for v in x) for x in (values, result.values[:, 0])
    )
    assert result.relative_error == pytest.approx(float(after / before) ** 0.5, rel=1e-8)


def test_values_two_roundings_apart_reach_their_exact_average():
    result = run("path:60", [1e16] * 30 + [1e16 + 4] * 30)
    assert result.converged and set(result.values[:, 0]) == {1e16 + 2}


def test_max_iterations_gives_up_and_iterations_goes_on():
    short, long = run(max_iterations=5), run(iterations=2000)
    assert (short.iterations, short.converged, short.stopped_short) == (5, False, True)
    assert (long.iterations, long.converged, long.stopped_short) == (2000, True, False)


def test_a_long_trace_is_thinned_and_keeps_its_ends():
    trace = run("ring:100", tau=1, iterations=123_457).trace
    steps = trace["iteration"]
    assert 10_000 < len(steps) <= 20_002 and (steps[0], steps[-1]) == (0, 123_457)
    assert set(np.diff(steps[:-1])) == {8}
    at = run("ring:100", tau=1, iterations=int(steps[777])).relative_error
    assert trace["relative_error"][777] == pytest.approx(at, rel=1e-9)


def test_a_recorded_schedule_replays_to_the_same_result(tmp_path):
    first = run("grid:3x4", sampler="path", tau=4, drop=0.2, seed=9, out=tmp_path, record=True)
    again = run("grid:3x4", replay=tmp_path / "samples.npz")
    assert again.iterations == first.iterations
    np.testing.assert_array_equal(again.values, first.values)
    assert run("grid:3x4", replay=tmp_path / "samples.npz", tol=1e-9).reason == "schedule-ended"
    with pytest.raises(InputError, match="another graph"):
        run("ring:17", replay=tmp_path / "samples.npz")


def test_a_hand_made_schedule_may_be_unsorted_and_have_gaps(tmp_path):
    np.savez(tmp_path / "s.npz", edges=[2, 0, 2, 1], offsets=[0, 3, 3, 4])
    result = run("path:4", [0, 4, 8, 20], replay=tmp_path / "s.npz", iterations=3)
    assert result.values[:, 0].tolist() == [2, 8, 8, 14]


@pytest.mark.parametrize(
    ("arrays", "phrase"),
    [
        ({"edges": [0, 2], "offsets": [0, 1, 2]}, "cannot connect"),
        ({"edges": [0, 3], "offsets": [0, 2]}, "names edge 3"),
        ({"edges": [0, 1], "offsets": [0, 1]}, "offsets that rise"),
        ({"edges": [0.5], "offsets": [0, 1]}, "integer array named edges"),
        ({"edges": np.array([{}]), "offsets": [0, 1]}, "corrupted"),
        ({"edges": [0], "offsets": [0, 1], "format": 2}, "upgrade"),
    ],
)
def test_a_bad_schedule_is_refused(arrays, phrase, tmp_path):
    np.savez(tmp_path / "s.npz", **arrays)
    with pytest.raises(InputError, match=phrase):
        run("path:4", replay=tmp_path / "s.npz")


@pytest.mark.parametrize(("shift", "compress"), [(1e3, "random:0.01"), (1e9, "top:0.1")])
def test_choco_converges_after_it_has_first_moved_far_away(shift, compress):
    values = shift + np.random.default_rng(0).normal(size=(9, 100))
    result = run("ring:9", values, method="choco", compress=compress)
    assert result.reason == "tolerance" and result.trace["relative_error"].max() > 10


def first_node_comes_late(edges, rng, iteration):
    return rng.permutation(np.flatnonzero((edges != 0).all(1) | (iteration >= 15_000)))[:4]


def test_a_run_with_a_limit_is_not_given_up_sooner():
    options = {"graph": "torus:4x4", "sampler": first_node_comes_late}
    assert run(**options).reason == "no-progress"
    assert run(**options, max_iterations=200_000).reason == "tolerance"


@pytest.mark.parametrize(("graph", "drop", "length"), [("path:6", 0.5, 100), ("ring:4", 0.6, 900)])
def test_the_example_for_failing_links_survives_long_outages(graph, drop, length):
    method = f"{ROOT}/examples/running_sums.py:RunningSums"
    result = run(graph, method=method, drop=drop, drop_length=length, seed=724, tol=1e-5)
    assert result.reason == "tolerance"


def test_the_bias_is_that_of_the_weighted_mean():
    options = {"graph": "ring:6", "weights": [1, 1, 1, 1, 1, 20], "iterations": 3}
    assert run(**options, target="agreement").bias == pytest.approx(0, abs=1e-14)
    result = run(**options, ignore=[1])
    means = [
        np.average(x[1:, 0], weights=[1, 1, 1, 1, 20]) for x in (result.values, result.initial)
    ]
    assert result.bias == pytest.approx(abs(means[0] - means[1]))


CAUSES = ["features' sizes", "--target", "sampler", "keeps the mean", "step="]


@pytest.mark.parametrize(
    ("options", "causes"),
    [
        (
            "--objective least-squares --data years.csv --intercept --method nids",
            {"features' sizes", "step="},
        ),
        ("--target 99", {"--target"}),
        ("--sampler own.py:first", {"sampler"}),
        ("--method own.py:Idle", {"keeps the mean", "--target"}),
        ("--objective logistic --method nids --param step=1e-15", {"features' sizes", "step="}),
    ],
)
def test_a_stop_names_only_causes_that_can_apply(options, causes, tmp_path):
    rows = "".join(f"{2001 + i},{310 + 25 * i + i % 3},{5 + i % 4}\n" for i in range(8))
    (tmp_path / "years.csv").write_text(f"year,spend,y\n{rows}")
    (tmp_path / "own.py").write_text(
        "import mpigossip\ndef first(edges, rng, iteration): return [0]\n"
        "class Idle(mpigossip.Method):\n    def step(self, state, network): pass\n"
    )
    done = cli("--graph", "ring:4", *options.split(), cwd=tmp_path)
    message = done.stderr.splitlines()[-1]
    assert done.returncode == 3 and "stopped falling" in message
    assert {cause for cause in CAUSES if cause in message} == causes


def test_the_noise_of_batches_is_no_progress_but_a_slow_fall_through_it_is():
    noisy = {"graph": "ring:8", "objective": "logistic", "method": "nids", "batch": 4}
    for seed in range(10):
        at_the_floor = run(**noisy, seed=seed)
        assert at_the_floor.reason == "no-progress" and at_the_floor.iterations < 50_000
    assert run(**noisy, l2=0.05, params={"step": 0.0005}, tol=0.05).converged
