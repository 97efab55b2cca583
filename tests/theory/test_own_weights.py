"""A user's own mixing matrix or edge probabilities: read, checked, repaired and saved."""

import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
from mixing_cases import EIGHT, dense, norm_off_mean
from reading import checkpointed, start
from scipy import io, sparse

import mpigossip
from mpigossip import InputError
from mpigossip.problem.graph import load_graph
from mpigossip.problem.graphs.mixing import contraction_gap

RING = "ring:4"
TURN = np.roll(np.eye(4), 1, axis=1)


def mix(graph, mixing, **options):
    return start(graph, method="linear", mixing=mixing, **options)


def used(graph, mixing):
    """The W that a run used, as its mixing.npz has it, and the run's notes."""
    with tempfile.TemporaryDirectory() as out:
        notes = mix(graph, mixing, out=out).notes
        return sparse.load_npz(f"{out}/mixing.npz").toarray(), notes


def lopsided(graph, seed=0):
    """A doubly stochastic W that is not symmetric, by Sinkhorn's scaling."""
    result = start(graph)
    pattern = np.eye(len(result.nodes), dtype=bool)
    pattern[result.edges, result.edges[:, ::-1]] = True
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
    matrix = lopsided(EIGHT)
    for name, write in WRITERS.items():
        write(tmp_path / name, matrix)
    for source in (matrix, matrix.tolist(), sparse.lil_matrix(matrix), *tmp_path.iterdir()):
        found, notes = used(EIGHT, source)
        assert abs(found - matrix).max() < 1e-14 and not notes, source
    # The gap of a W that is not symmetric has a solver of its own.
    graph = load_graph(EIGHT)
    weights = found[graph.edges, graph.edges[:, ::-1]]
    assert 1 - contraction_gap(graph, weights) == pytest.approx(norm_off_mean(matrix), abs=1e-14)
    with pytest.raises(InputError, match="needs a symmetric W"):
        mpigossip.run(EIGHT, method="chebyshev", mixing=matrix)


def test_fractions_are_read(tmp_path):
    (tmp_path / "w.txt").write_text("2/3 1/3 0\n1/3 1/3 1/3\n0 1/3 2/3\n")
    matrix, _ = used("path:3", tmp_path / "w.txt")
    assert (matrix[[0, 1, 1, 2], [1, 0, 2, 1]] == 1 / 3).all()


@pytest.mark.parametrize("spec", ["path:6", "grid:4x5", "complete:7", "star:9"])
def test_a_rounded_matrix_is_repaired_exactly(spec):
    exact = lopsided(spec)
    significant = np.vectorize(lambda entry: float(f"{entry:.4g}"))(exact)
    for typed, error in ((exact.round(3), 5e-3), (significant, 5e-4), (np.float32(exact), 1e-6)):
        repaired, notes = used(spec, typed)
        assert abs(repaired.sum(axis=0) - 1).max() < 1e-14
        assert abs(repaired - exact).max() < error
        assert len(notes) == (abs(repaired - typed).max() > 1e-12)


def test_a_repair_adds_no_direction():
    typed = 0.6 * np.eye(4) + 0.4 * TURN
    typed[0, :2] = 0.599, 0.401
    repaired, _ = used(RING, typed)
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
        mix(RING, matrix)


def test_a_large_matrix_that_expands_is_refused():
    turn = sparse.csr_array(np.roll(np.eye(600), 1, axis=1))
    with pytest.raises(InputError, match="does not contract"):
        mix("ring:600", 0.6 * (turn + turn.T) - 0.2 * sparse.eye_array(600))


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
        mix(RING, tmp_path / "w")


def test_saved_weights_come_back_exactly(tmp_path):
    cases = (EIGHT, "best-constant"), (EIGHT, lopsided(EIGHT).round(4)), ("path:1", "fastest")
    for number, (graph, source) in enumerate(cases):
        path = tmp_path / str(number) / "mixing.npz"
        result, first = checkpointed(graph, method="linear", mixing=source, out=path.parent)
        _, again = checkpointed(graph, method="linear", mixing=path)
        weights = first["table.0"]
        assert np.array_equal(again["table.0"], weights)
        whole = dense(SimpleNamespace(size=len(result.nodes), edges=result.edges), weights)
        assert abs(sparse.load_npz(path).toarray() - whole).max() < 1e-15
    path = tmp_path / "0" / "mixing.npz"
    with pytest.raises(InputError, match=r"give a probabilities\.npz"):
        start(EIGHT, sampler=str(path))
    np.savez(path, **{**np.load(path), "format_version": 2})
    with pytest.raises(InputError, match="upgrade"):
        mix(EIGHT, path)


def test_saved_probabilities_come_back_exactly(tmp_path):
    def draw_by(graph, matrix, **options):
        sparse.save_npz(tmp_path / "given.npz", sparse.csr_array(matrix))
        return start(graph, sampler=str(tmp_path / "given.npz"), **options)

    path, ends = tmp_path / "out" / "probabilities.npz", tuple(start(EIGHT).edges.T)
    chances = np.random.default_rng(0).dirichlet(np.ones(13))
    draw_by(EIGHT, sparse.coo_array((chances, ends), (8, 8)), out=path.parent)
    assert np.array_equal(checkpointed(EIGHT, sampler=str(path))[1]["table.0"], chances)
    assert np.array_equal(sparse.load_npz(path).toarray()[ends], chances)
    with pytest.raises(InputError, match="leaves the graph's edges"):
        start("ring:8", sampler=str(path))
    with pytest.raises(InputError, match="do not connect"):
        draw_by(RING, np.eye(4))
    with pytest.raises(InputError, match="negative"):
        draw_by(RING, -TURN)
