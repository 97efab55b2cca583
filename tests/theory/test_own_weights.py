"""A user's own mixing matrix or edge probabilities: read, checked, repaired and saved."""

import numpy as np
import pytest
from mixing_cases import EIGHT, dense, norm_off_mean
from scipy import io, sparse

import mpigossip
from mpigossip.problem.graph import load_graph
from mpigossip.problem.graphs.families import generate
from mpigossip.problem.graphs.mixing import contraction_gap
from mpigossip.problem.weights import load_mixing, load_probabilities
from mpigossip.results.folder import matrix_writer
from mpigossip.support.errors import InputError

GRAPH = load_graph(EIGHT)
RING = generate("ring:4", 0)
TURN = np.roll(np.eye(4), 1, axis=1)


def lopsided(graph, seed=0):
    """A doubly stochastic W that is not symmetric, by Sinkhorn's scaling."""
    pattern = dense(graph, load_mixing("metropolis", graph)) > 0
    matrix = pattern * np.random.default_rng(seed).uniform(0.2, 1, pattern.shape)
    for _ in range(2000):
        matrix /= matrix.sum(axis=0)
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def labelled_csv(path, matrix):
    rows = [f"{i}," + ",".join(map(str, matrix[i, ::-1])) for i in np.roll(range(8), 3)]
    path.write_text("\n".join([",7,6,5,4,3,2,1,0", *rows]))


WRITERS = {
    "w.txt": np.savetxt,
    "w.csv.gz": lambda path, matrix: np.savetxt(path, matrix, delimiter=","),
    "labelled.csv": labelled_csv,
    "w.npy": np.save,
    "dense.npz": np.savez,
    "sparse.npz": lambda path, matrix: sparse.save_npz(path, sparse.csc_array(matrix)),
    "dense.mtx": io.mmwrite,
    "sparse.mtx": lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix)),
}


def test_every_form_gives_the_same_matrix(tmp_path):
    matrix = lopsided(GRAPH)
    for name, write in WRITERS.items():
        write(tmp_path / name, matrix)
    for source in (matrix, matrix.tolist(), sparse.lil_matrix(matrix), *tmp_path.iterdir()):
        notes = []
        weights = load_mixing(source, GRAPH, notes=notes)
        assert abs(dense(GRAPH, weights) - matrix).max() < 1e-14 and not notes, source
    assert 1 - contraction_gap(GRAPH, weights) == pytest.approx(norm_off_mean(matrix), abs=1e-14)
    with pytest.raises(InputError, match="needs a symmetric W"):
        mpigossip.run(GRAPH, method="chebyshev", mixing=matrix)


def test_fractions_are_read(tmp_path):
    (tmp_path / "w.txt").write_text("2/3 1/3 0\n1/3 1/3 1/3\n0 1/3 2/3\n")
    assert (load_mixing(tmp_path / "w.txt", generate("path:3", 0)) == 1 / 3).all()


@pytest.mark.parametrize("spec", ["path:6", "grid:4x5", "complete:7", "star:9"])
def test_a_rounded_matrix_is_repaired_exactly(spec):
    graph = generate(spec, 0)
    exact = lopsided(graph)
    significant = np.vectorize(lambda entry: float(f"{entry:.4g}"))(exact)
    for typed, error in ((exact.round(3), 5e-3), (significant, 5e-4), (np.float32(exact), 1e-6)):
        notes = []
        repaired = dense(graph, load_mixing(typed, graph, notes=notes))
        assert abs(repaired.sum(axis=0) - 1).max() < 1e-14
        assert abs(repaired - exact).max() < error
        assert len(notes) == (abs(repaired - typed).max() > 1e-12)


def test_a_repair_adds_no_direction():
    typed = 0.6 * np.eye(4) + 0.4 * TURN
    typed[0, :2] = 0.599, 0.401
    repaired = dense(RING, load_mixing(typed, RING))
    assert np.array_equal(repaired != 0, typed != 0)
    assert abs(repaired.sum(axis=0) - 1).max() < 1e-14


@pytest.mark.parametrize(
    ("matrix", "reason"),
    [
        (np.full((4, 4), 0.25), "leaves the graph's edges.*no edge 1 – 3"),
        (np.eye(4) / 2 + np.eye(4)[[1, 0, 1, 0]] / 2, "not keep the mean.*node 1 sums to 1.5"),
        (np.eye(4) / 2 + np.eye(4)[[1, 0, 1, 0]].T / 2, "not keep constants"),
        (0.33 * (np.eye(4) + TURN + TURN.T), "sums to 0.99.*at least 3 digits"),
        (np.eye(4), "does not contract.*do not connect"),
        (TURN, "does not contract.*keep no share"),
        (0.333 * TURN + 0.666 * TURN.T, "does not contract.*keep no share"),
        (0.75 * (TURN + TURN.T) - 0.5 * np.eye(4), "does not contract.*must be below 1"),
        (0.1 * TURN.T + 1.1 * TURN - 0.2 * np.eye(4), "does not contract.*must be below 1"),
        (np.eye(5), r"shape \(5, 5\).*4 nodes"),
        (np.full((4, 4), np.nan), "NaN"),
        (np.eye(4) * 1j, "real numbers"),
        ([[1, 0], [1]], "real numbers"),
        (3, "shape"),
        ("fastset", "names no file.*fastest-chain"),
    ],
)
def test_refusals_give_the_reason(matrix, reason):
    with pytest.raises(InputError, match=reason):
        load_mixing(matrix, RING)


def test_a_large_matrix_that_expands_is_refused():
    turn = sparse.csr_array(np.roll(np.eye(600), 1, axis=1))
    with pytest.raises(InputError, match="does not contract"):
        load_mixing(0.6 * (turn + turn.T) - 0.2 * sparse.eye_array(600), generate("ring:600", 0))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (b"", "empty"),
        (b"1 0 0 0\n0 1 0 0\n0 0 one 0\n0 0 0 1\n", "line 3.*not a number"),
        (b"1 0\n0 1\n", "4 nodes"),
        (b"a b c d\n" + b"1 0 0 0\n" * 4, "labels are not those nodes"),
        (
            b"%%MatrixMarket matrix coordinate real general\n4 4 2\n1 1 1\n",
            "declares 2 .* but has 1",
        ),
        (b"PK\x03\x04 and no more", "zip archive"),
    ],
)
def test_bad_files_are_refused(tmp_path, text, reason):
    (tmp_path / "w").write_bytes(text)
    with pytest.raises(InputError, match=reason):
        load_mixing(tmp_path / "w", RING)


def test_saved_weights_come_back_exactly(tmp_path):
    path, lone = tmp_path / "mixing.npz", generate("path:1", 0)
    cases = (GRAPH, "best-constant"), (GRAPH, lopsided(GRAPH).round(4)), (lone, "fastest")
    for graph, source in cases:
        weights = load_mixing(source, graph)
        matrix_writer("mixing", graph, weights)(path)
        assert np.array_equal(load_mixing(path, graph), weights)
        assert abs(sparse.load_npz(path).toarray() - dense(graph, weights)).max() < 1e-15
    with pytest.raises(InputError, match=r"give a probabilities\.npz"):
        load_probabilities(path, lone)
    np.savez(path, **{**np.load(path), "format_version": 2})
    with pytest.raises(InputError, match="upgrade"):
        load_mixing(path, lone)


def test_saved_probabilities_come_back_exactly(tmp_path):
    path = tmp_path / "probabilities.npz"
    chances = np.random.default_rng(0).dirichlet(np.ones(13))
    matrix_writer("probabilities", GRAPH, chances)(path)
    assert np.array_equal(load_probabilities(path, GRAPH), chances)
    assert np.array_equal(sparse.load_npz(path).toarray()[tuple(GRAPH.edges.T)], chances)
    with pytest.raises(InputError, match="leaves the graph's edges"):
        load_probabilities(path, generate("ring:8", 0))
    with pytest.raises(InputError, match="do not connect"):
        load_probabilities(np.eye(4), RING)
    with pytest.raises(InputError, match="negative"):
        load_probabilities(-TURN, RING)
