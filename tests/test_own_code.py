"""A user's own method and sampler get all that a built-in gets."""

import runpy
import time

import numpy as np
import pytest
from launching import ROOT, assert_refused, cli, cli_json, execute, on_ranks, python_command

import mpigossip
from mpigossip import InputError, Method, resume, run
from mpigossip.methods.block import Momentum
from mpigossip.methods.registry import METHODS

EXAMPLES = ROOT / "examples"
HeavyBall = runpy.run_path(str(EXAMPLES / "heavy_ball.py"))["HeavyBall"]


class Everything(Method):
    def step(self, state, network):
        x = state["x"]
        wide = network.average(np.column_stack((x, x**2 * network.random(1))))
        mixed = network.mix(x * network.degrees[:, None]) + network.push(x)
        moved = network.shift(x, 3) + network.total(x) / network.size + network.nodes[:, None]
        state["x"] = np.tanh(wide[:, :1] + wide[:, 1:] + mixed) + np.sin(moved)


class Mixes(Method):
    def step(self, state, network):
        state["x"] = network.mix(state["x"])


def three_edges(edges, rng, iteration):
    return rng.integers(len(edges), size=3)[::-1]


def like_the_built_ins():
    from mpi4py import MPI

    for way in (
        {"exchange": "subcomm"},
        {"exchange": "p2p", "schedule": "seeded"},
        {"schedule": "scatter"},
    ):
        own, built_in = (
            run("grid:4x5", tau=4, **how, **way)
            for how in ({"method": HeavyBall(0.3)}, {"momentum": 0.3})
        )
        assert own.iterations == built_in.iterations
        assert own.cost["average"]["bytes"] == built_in.cost["average"]["bytes"] > 0
        assert own.to_dict()["node_traffic"] == built_in.to_dict()["node_traffic"]
        for graph in ("grid:4x5", "path:3"):
            options = {"method": Everything, "sampler": three_edges, "iterations": 6, **way}
            shared, alone = run(graph, **options), run(graph, comm=MPI.COMM_SELF, **options)
            assert shared.to_dict()["node_traffic"] == alone.to_dict()["node_traffic"]
            if shared.values is not None:
                np.testing.assert_allclose(shared.values, alone.values, atol=1e-9)
    mixed = run("grid:4x5", method=Mixes())
    assert mixed.iterations == run("grid:4x5", method="metropolis").iterations
    assert mixed.cost["schedule"]["calls"] == mixed.cost["communicators"]["calls"] == 0
    with pytest.raises(InputError, match="the row 99"):
        run("ring:8", sampler=lambda *_: [99])


@pytest.mark.mpi
def test_own_code_on_ranks():
    on_ranks(4, like_the_built_ins)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Momentum, {"momentum": 0.3}),
        *(
            (METHODS[name], {"method": name})
            for name in ("rbk", "accelerated", "linear", "push-sum", "allreduce")
        ),
    ],
)
def test_each_fast_path_does_what_its_step_says(kind, options, monkeypatch):
    options = options | {"values": "random", "dim": 3, "iterations": 25}
    fast = run("barbell:4,2", **options)
    monkeypatch.setattr(kind, "fast_path", lambda *_: None)
    plain = run("barbell:4,2", **options)
    np.testing.assert_allclose(fast.values, plain.values, atol=1e-13)
    assert fast.to_dict()["node_traffic"] == plain.to_dict()["node_traffic"]


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda state, network: state.update(x=state["x"][:1]), "shape"),
        (lambda state, network: state.update(x=state["x"] / 0), "finite"),
        (lambda state, network: state.update(count=3), "row for each node"),
        (lambda state, network: network.mix(np.ones(2)), "row for each"),
    ],
)
def test_a_faulty_step_gets_one_clear_message(change, phrase):
    faulty = type("Faulty", (Method,), {"step": staticmethod(change)})
    with pytest.raises(InputError, match=phrase):
        run("ring:5", method=faulty)


@pytest.mark.parametrize("answer", [[-1], [5], [0.5], None, [[0, 1]], "0"])
def test_a_bad_sample_never_reaches_the_core(answer):
    with pytest.raises(InputError, match="row numbers"):
        run("ring:5", sampler=lambda *_: answer)


def test_a_checkpoint_keeps_the_params_and_never_the_code(tmp_path):
    method = f"{EXAMPLES}/heavy_ball.py:HeavyBall"
    run("ring:12", method=method, params={"beta": 0.3}, iterations=9, checkpoint=tmp_path)
    assert_refused(cli("--resume", tmp_path), "--method", "heavy_ball.py:HeavyBall")
    resumed, whole = (
        resume(tmp_path, method=method, tol=1e-4),
        run("ring:12", momentum=0.3, tol=1e-4),
    )
    assert resumed.iterations == whole.iterations
    np.testing.assert_allclose(resumed.values, whole.values, atol=1e-12)


@pytest.mark.mpi
def test_a_file_on_the_command_line_and_its_traceback(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import mpigossip\n"
        "class Mine(mpigossip.Method):\n"
        "    def __init__(self, bad=-1): self.bad = bad\n"
        "    def step(self, state, network):\n"
        "        assert self.bad not in network.nodes, 'mine'\n"
        "        state['x'] = network.average(state['x'])\n"
    )
    found = cli_json("--method", "mine.py:Mine", ranks=3, cwd=tmp_path)
    assert found["iterations"] == run("ring:3").iterations
    done = cli("--method", "mine.py:Mine", "--param", "bad=2", ranks=3, cwd=tmp_path)
    assert done.returncode == 1 and "rank 2" in done.stderr
    assert 'mine.py", line 5' in done.stderr and "stepping.py" not in done.stderr


def test_studies_take_own_methods():
    methods = [Mixes(), HeavyBall(0.2), HeavyBall(0.3), "momentum[momentum=0.3]"]
    rows = mpigossip.compare("ring:12", methods=methods, repeats=1, exchange="p2p").to_dict()[
        "rows"
    ]
    names = [
        "Mixes",
        "HeavyBall[beta=0.2]/p2p",
        "HeavyBall[beta=0.3]/p2p",
        "momentum[momentum=0.3]/p2p",
    ]
    assert [row["name"] for row in rows] == names
    assert rows[1]["iterations_mean"] != rows[2]["iterations_mean"] == rows[3]["iterations_mean"]
    swept = mpigossip.sweep("ring:12", method=HeavyBall(0.3), tau=[3], trials=1).to_dict()
    assert swept["rows"][0]["iterations_mean"] == rows[2]["iterations_mean"]


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 4])
@pytest.mark.parametrize("name", ["heavy_ball", "own_sampler", "non_linear", "least_squares"])
def test_the_examples_run(name, ranks):
    done = execute(python_command(ranks, EXAMPLES / f"{name}.py"))
    assert done.returncode == 0 and done.stdout, done.stderr


def test_a_timeout_in_one_process_is_an_exception():
    class Stuck(Method):
        def step(self, state, network):
            time.sleep(60)

    with pytest.raises(TimeoutError, match="no progress"):
        run("ring:4", method=Stuck, timeout=0.2)
