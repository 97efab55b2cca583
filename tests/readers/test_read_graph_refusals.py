"""A file that is damaged, hostile or open to two readings is refused with the cause."""

import gzip
import io

import numpy as np
import pytest
import scipy.io
from reading import start

from mpigossip import InputError
from mpigossip.inputs import source

# Messages name flags as the command line does, without the cost of a process for each case.
from mpigossip.support.errors import naming_flags

TRILLION = 10**12
BANNER = "%%MatrixMarket matrix coordinate pattern general\n"


def saved(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


REFUSALS = {
    "empty": ("", "is empty"),
    "comments": ("# nothing\n", "only comments"),
    "header-only": ("source,target\n", "no data follows"),
    "short-line": ("1 2\n3\n2 3\n", "line 2.*needs two nodes"),
    "word-among-ids": ("1 2\n2 3\n3 x\n", "line 3: 'x' is not a whole number"),
    "damaged-first-line": ("1 x\n2 3\n3 1\n", "line 1: 'x'"),
    "ragged": ("1 2\n2 3 4 5\n3 4\n", "line 2.*--format adjlist"),
    "regular-lists": ("1 2 4\n2 1 3\n3 2 4\n4 1 3\n", "--format adjlist"),
    "row-numbers": ("0,1,2\n1,1,3\n2,2,3\n3,3,4\n4,4,1\n", "each edge's number or time"),
    "times-first": ("31220 1 2\n31220 1 3\n31240 2 3\n31260 3 1\n", "each edge's number or time"),
    "unix-times-first": ("1385982020 7 9\n1385982020 3 4\n1385982040 5 8\n", "number or time"),
    "spaced-matrix": ("Mt A Mt B Mt C\nMt A 0 1 2\nMt B 1 0 3\nMt C 2 3 0\n", "hold spaces"),
    "other-labels": (",x,y,z\nA,5,1,2\nB,1,7,3\nC,2,3,9\n", "have different labels"),
    "numbered-header": ("act,who,whom\n0,1,2\n1,1,3\n2,2,3\n3,3,1\n", "two columns of nodes"),
    "two-pairs": ("who,whom,age1,age2\n1,2,30,40\n2,1,40,30\n1,3,30,7\n", "two columns of nodes"),
    "years": ("who,boss,start,end\nA,B,2001,2004\nB,C,2004,2005\n", "two columns of nodes"),
    "labelled-oblong": ("name,tea,ball,fair\nAnn,1,0,1\nBo,0,1,0\n", "not square"),
    "graph.lgl": ("# a\nb 1\nc 2\n", "LGL"),
    "link-word": ("a pp b\nb pp c\n", "third column"),
    "repeated-header": ("from,to\na,b\nfrom,to\nb,c\n", "line 3.*repeats the header"),
    "open-quote": ('a,b\n"b,c\nc,d\n', "quote"),
    "three-by-three": ("0 1 1\n1 0 1\n1 1 0\n", "--format adjacency.*--format edgelist"),
    "counts-or-edge": ("5 4\n1 2\n2 3\n3 4\n4 5\n", "line 1.*numbers of nodes and edges"),
    "counts-from-zero": ("3 2\n0 1\n1 2\n", "line 1.*numbers of nodes and edges"),
    "cut-lone-counts": ("3\n5\n0 1\n1 2\n", "line 2.*declares 5 edges"),
    "spaced-labels": ("Ann Lee E1 {}\nBo Ek E1 {}\n", "labels seem to hold spaces"),
    "multiline.adjlist": ("0 1\n1 {}\n1 0\n", "line 2.*write_multiline_adjlist"),
    "cut-matrix": ("0,1,1,0\n1,0,1,0\n1,1,0,1\n", "not a square"),
    "bad-corner": ("x,1.5,0,2\n1.5,0,1,0\n0,1,0,3\n2,0,3,0\n", "line 1"),
    "coordinates": ("0.5,0.25\n0.1,0.7\n0.3,0.9\n", "--radius"),
    "code-page": ("Нева,Дон\n".encode("cp1251"), "--encoding"),
    "mixed-encodings": ("é,a\n".encode() + b"a,\xe9\n", "line 2.*--encoding"),
    "binary": (b"\x01\x00\x00\x00\x02", "control byte"),
    "web-page": ("<!DOCTYPE html>\n<html></html>\n", "HTML"),
    "dot": ("graph G {\na -- b\n}\n", "DOT"),
    "cut.gz": (gzip.compress(b"1 2\n" * 99)[:-9], "cut short"),
    "cut.mtx": (BANNER + "3 3 2\n1 2\n", "line 2.*declares 2"),
    "range.mtx": (BANNER + "3 3 1\n0 2\n", "line 3: '0' is not a node number"),
    "oblong.mtx": (BANNER + "2 3 1\n1 2\n", "2×3"),
    "cut.graph": ("5 5\n2 5\n1 3\n2 4\n", "declares 5 nodes"),
    "count.graph": ("3 9\n2\n1 3\n2\n", "declares 9 edges"),
    "one-sided.graph": ("3 2\n2 3\n1 3\n2\n", "line 2.*in turn"),
    "cut.col": ("p edge 3 3\ne 1 2\n", "declares 3 edges"),
    "range.net": ("*Vertices 2\n*Edges\n1 3\n", "line 3: '3'"),
    "cut.gml": ("graph [\nnode [ id 1 ]\n", "expected ']', found EOF"),
    "unknown.gml": ("graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]", "undefined target '2'"),
    "cut.graphml": ("<graphml>\n<graph>\n<node", "well-formed.*line 3"),
    "cut.json": ('{"nodes": [],\n"links": [', "line 2.*cannot be read as JSON"),
    "deep.json": ("[" * 100_000, "JSON"),
    "huge.mtx": (f"{BANNER}{TRILLION} {TRILLION} 1\n1 2\n", "memory"),
    "huge.graph": (f"{TRILLION} 1\n2\n1\n", "memory"),
    "huge.col": (f"p edge {TRILLION} 1\ne 1 2\n", "memory"),
    "huge.net": (f"*Vertices {TRILLION}\n", "memory"),
    "huge.konect": (f"% sym unweighted\n% 1 {TRILLION} {TRILLION}\n1 2\n", "memory"),
    "entities": ('<!DOCTYPE graphml [<!ENTITY a "aa">]>\n<graphml>&a;</graphml>', "entity"),
    "pickle.npy": (saved(np.save, np.array([{}])), "pickled"),
    "dense.npz": (saved(np.savez, x=np.eye(2), y=np.eye(2)), "save_npz"),
    "indices.npz": (
        saved(np.savez, format="csr", shape=(2, 2), data=[1], indices=[99], indptr=[0, 1, 1]),
        "damaged",
    ),
    "two.mat": (saved(scipy.io.savemat, {"P": np.eye(2), "Q": np.eye(3)}), "several square"),
    "hdf5.mat": (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(tmp_path, name):
    data, message = REFUSALS[name]
    (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    with naming_flags(), pytest.raises(InputError, match=f"{name}.*{message}"):
        start(tmp_path / name)


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(bytes(2_000_000)),
        saved(np.savez_compressed, format=np.zeros(250_000)),
        saved(scipy.io.savemat, {"A": np.zeros((500, 500))}, do_compression=True),
    ],
    ids=["gzip", "npz", "mat"],
)
def test_expansion_limit(tmp_path, monkeypatch, data):
    # A file that passes the real limit would take too long to make.
    monkeypatch.setattr(source, "EXPANDED_BYTES", 1_000_000)
    (tmp_path / "packed").write_bytes(data)
    with pytest.raises(InputError, match="expands past the limit of 1 MB"):
        start(tmp_path / "packed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "dot"}, "choose from"),
        ({"format": "positions"}, "needs radius"),
        ({"format": "gml", "radius": 1}, "drop one"),
        ({"radius": float("nan")}, "finite distance"),
        ({"encoding": "nonesuch"}, "not a known text encoding"),
    ],
)
def test_bad_option(tmp_path, options, message):
    (tmp_path / "graph").write_text("1 2\n")
    with pytest.raises(InputError, match=message):
        start(tmp_path / "graph", **options)


@pytest.mark.parametrize("name", ["absent", "."])
def test_unreadable_path(tmp_path, name):
    with pytest.raises(InputError, match="cannot be read"):
        start(tmp_path / name)
