"""A method that declares its spec works everywhere, and nothing else needs to know its name."""

import ast

import numpy as np
import pytest
from launching import ROOT, on_ranks

import mpigossip
from mpigossip.methods.base import BuiltIn, Spec
from mpigossip.methods.registry import METHODS
from mpigossip.network.primitives.average import Average


class Lazy(BuiltIn):
    spec = Spec("goes part of the way", "only averages", (Average,), parameters=("share",))

    def __init__(self, share=0.5):
        self.share = share

    def step(self, state, network):
        state["x"] += self.share * (network.average(state["x"]) - state["x"])


def test_a_new_method_runs_and_is_compared_and_forecast(monkeypatch):
    monkeypatch.setitem(METHODS, "lazy", Lazy)
    # With every edge in each sample, the error shrinks by the share that is left.
    result = mpigossip.run("ring:6", method="lazy", tau=6, params={"share": 0.75}, tol=1e-3)
    np.testing.assert_allclose(result.trace["relative_error"], 0.25 ** np.arange(6))
    with pytest.raises(mpigossip.InputError, match="lazy', which only averages"):
        mpigossip.run("ring:6", method="lazy", mixing="best-constant")

    study = mpigossip.compare("ring:6", methods=["rbk", "lazy"], tau=6, exchange="p2p", repeats=1)
    assert [row["iterations_mean"] for row in study.to_dict()["rows"]] == [1, 7]
    forecast = mpigossip.predict("ring:6", method="lazy", tau=[6], latency=1e-3, bandwidth=1e6)
    assert forecast.to_dict()["iterations"] == 7


def in_training():
    from mpi4py import MPI

    METHODS["lazy"], rank = Lazy, MPI.COMM_WORLD.rank
    numbers = np.full(2, float(rank))
    with mpigossip.Gossip(method="lazy", tau=3) as gossip:
        gossip.step(numbers)
    np.testing.assert_allclose(numbers, (rank + 1) / 2)


@pytest.mark.mpi
def test_a_new_method_trains():
    on_ranks(3, in_training)


def test_few_files_name_a_method():
    # These two words also name a kind of growth, and a collective of MPI.
    names, source = set(METHODS) - {"linear", "allreduce"}, ROOT / "mpigossip"
    naming = [
        str(path.relative_to(source))
        for path in source.rglob("*.py")
        if path.relative_to(source).parts[0] not in ("methods", "theory")
        and any(
            isinstance(node, ast.Constant) and node.value in names
            for node in ast.walk(ast.parse(path.read_text()))
        )
    ]
    assert 1 <= len(naming) <= 4, naming
