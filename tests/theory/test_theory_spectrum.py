"""λ₂ of the Laplacian, against closed forms and dense eigenvalues."""

import math
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from mpigossip.problem.graphs import sparse_laplacian, spectrum
from mpigossip.problem.graphs.families import generate
from mpigossip.problem.graphs.spectrum import algebraic_connectivity
from mpigossip.support.errors import InputError


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("path:1", 0),
        ("path:2", 2),
        ("ring:30", 4 * math.sin(math.pi / 30) ** 2),
        ("ring:100000", 4 * math.sin(math.pi / 100000) ** 2),
        ("grid:60x61", 4 * math.sin(math.pi / 122) ** 2),
        ("star:100000", 1),
        ("complete:600", 600),
        ("hypercube:14", 2),
    ],
)
def test_closed_forms(spec, expected):
    assert algebraic_connectivity(generate(spec, 0)) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "spec", ["regular:600,3", "geometric:600", "erdos-renyi:600", "barbell:250,100"]
)
def test_both_preconditioners_agree_with_dense_eigenvalues(spec, monkeypatch):
    graph = generate(spec, 0)
    laplacian = nx.laplacian_matrix(nx.Graph(graph.edges.tolist())).toarray()
    expected = np.linalg.eigvalsh(laplacian)[1]
    assert algebraic_connectivity(graph) == pytest.approx(expected, rel=1e-7)
    monkeypatch.setattr(sparse_laplacian, "_WIDEST_FACTORED", -1)
    monkeypatch.setattr(spectrum, "_found", {})
    assert algebraic_connectivity(graph) == pytest.approx(expected, rel=1e-7)


def test_an_unsettled_eigenvalue_is_refused(monkeypatch):
    monkeypatch.setattr(sparse_laplacian, "_WIDEST_FACTORED", -1)
    monkeypatch.setattr(sparse_laplacian, "_MOST_STEPS", 20)
    with pytest.raises(InputError, match="did not settle"):
        algebraic_connectivity(generate("path:1000", 0))


def test_a_small_graph_needs_no_scipy():
    program = (
        "import sys; from mpigossip.problem.graphs.families import generate;"
        "from mpigossip.problem.graphs.spectrum import algebraic_connectivity;"
        "algebraic_connectivity(generate('ring:100', 0)); print('scipy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], timeout=60).strip() == b"False"
