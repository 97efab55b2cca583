"""The files of --data and --split."""

import gzip

import numpy as np
import pytest
import scipy.sparse
from reading import checkpointed

from mpigossip import InputError

X, Y = np.array([[0.5, 0], [0, -2], [3, 4.25]]), np.array([1, -1, 1])
CSR = scipy.sparse.csr_array(X)
PARTS = {"data": CSR.data, "indices": CSR.indices, "indptr": CSR.indptr, "shape": CSR.shape}


def load(folder, content, **options):
    """The arrays of the objective that a run on this data keeps in its checkpoint."""
    path = folder / ("data.npz" if isinstance(content, dict) else "data")
    if isinstance(content, dict):
        np.savez(path, **content)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    _, arrays = checkpointed(
        "ring:3", method="nids", objective="logistic", data=path, l2=1, **options
    )
    return {name.removeprefix("objective."): array for name, array in arrays.items()}


def features(objective):
    if "features" in objective:
        return objective["features"]
    parts = objective["data"], objective["indices"], objective["indptr"]
    return scipy.sparse.csr_array(
        parts, (len(objective["targets"]), len(objective["solution"]))
    ).toarray()


@pytest.mark.parametrize(
    ("content", "label"),
    [
        ("a,b,y\n0.5,0,1\n0,-2,0\n3,4.25,1\n", None),
        ("\ufeffSurvey\r\nKind;a;b\r\nspam;0,5;0\r\nham;0;-2\r\nspam;3;4,25\r\n", "kind"),
        (",0,1,sick\n0,0.5,0,True\n1,0,-2,False\n2,3,4.25,True\n", "sick"),
        ("0,1,2\n0.5,0,4\n0,-2,2\n3,4.25,4\n", "2"),
        ('"a","b","class"\n"1",0.5,0,"M"\n"2",0,-2,"B"\n"3",3,4.25,"M"\n', None),
        ("0.5 0 g\n0 -2 b\n3 4.25 g\n", "-1"),
        ("10\t0.5\t0\n9\t0\t-2\n10\t3\t4.25\n", 0),
        ("# made today\n+1 1:0.5\n-1 2:-2\n+1 1:3 2:4.25\n", None),
        (gzip.compress(b"2 0:0.5\r\n1 1:-2\r\n2 0:3 1:4.25\r\n", mtime=0), None),
        ({"X": X, "y": Y, "names": np.array(["a", "b"])}, None),
        ({"A": X, "b": np.array(["u", "t", "u"])}, None),
        ({"X": X, "one": Y, "other": -Y}, "one"),
        (PARTS | {"y": Y}, None),
        (PARTS | {"y": Y, "format": b"csr"}, None),
    ],
)
def test_each_form_gives_the_same_samples(tmp_path, content, label):
    objective = load(tmp_path, content, label=label)
    assert np.array_equal(features(objective), X)
    assert np.array_equal(objective["targets"], Y)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b,c\n1,2,0\n3,4,1\n", {}, "no label is named.*a, b, c"),
        ("a,b,c\n1,2,0\n3,4,1\n", {"label": "d"}, "no columns are called 'd'"),
        ("a,b,y\n1,2,0\n3,NA,1\n5,6,1\n", {}, "line 3: 'NA' means that a value is missing"),
        ("a,b,y\n1,2,\n3,4,1\n5,6,0\n", {}, "line 2: an empty cell"),
        ("a,b,c,y\n1,red,2,0\n3,blue,4,1\n", {}, "'b' hold words"),
        ("1 2:1 1:3\n", {}, "cannot be read as LIBSVM"),
        ({"X": X}, {}, "holds the arrays X"),
        ({"X": X, "y": Y.astype(object)}, {}, "never loaded"),
        (PARTS | {"y": Y, "indices": CSR.indices + 5}, {}, "indices must be < 2"),
        ({"X": X, "y": Y}, {"dim": 3}, "dim sizes a synthetic problem"),
    ],
)
def test_refusals(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content, **options)


def test_a_split_is_read_from_a_file(tmp_path):
    (tmp_path / "split.csv").write_text("node\n2\n0\n2\n")
    objective = load(tmp_path, {"X": X, "y": Y}, split=str(tmp_path / "split.csv"))
    assert objective["owners"].tolist() == [2, 0, 2]
