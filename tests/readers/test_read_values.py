"""Values reach the right nodes from files and objects, or are refused."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import mpigossip
from mpigossip import InputError

# Messages name flags as the command line does, without the cost of a process for each case.
from mpigossip.support.errors import naming_flags

pytestmark = pytest.mark.filterwarnings("ignore::mpigossip.InputWarning")


def nodes(labels=None, size=3):
    return nx.path_graph(labels or range(1, size + 1))


def start(graph, values, **options):
    """A run that leaves its values as they were read."""
    return mpigossip.run(graph=graph, values=values, iterations=0, **options)


NUMBERED, NAMED = nodes(), nodes(["a", "b b", "c"])
SCALARS = [[1.5], [20], [-3]]
VECTORS = [[1.5, 7], [20, 8], [-3, 9]]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, graph=NUMBERED, layout=None, **options):
        (tmp_path / "values").write_text(text, encoding="utf-8")
        values = start(graph, tmp_path / "values", values_layout=layout, **options).values
        assert values.flags.c_contiguous and values.dtype == np.float64
        return values.reshape(len(values), -1).tolist()

    return write_and_read


@pytest.mark.parametrize(
    ("text", "graph", "expected"),
    [
        ("1.5\n20\n-3\n", NUMBERED, SCALARS),
        ("1\n2\n3", NUMBERED, [[1], [2], [3]]),
        ("Readings of May\n\ntemp\n1.5\n# mended\n2e1\n−3\n", NAMED, SCALARS),
        ("1,5\n20\n-3\n", NUMBERED, SCALARS),
        ("value\n1,5\n20,0\n-3,0\n", NUMBERED, SCALARS),
        ("1.5, 20, -3\n", NUMBERED, SCALARS),
        ("3,-3\n1,1.5\n2,20\n", NUMBERED, SCALARS),
        ("3,6\n1,4\n2,5\n", NUMBERED, [[4], [5], [6]]),
        ("node;value\n3;-3\n1;1,5\n2;20\n", NUMBERED, SCALARS),
        ("node,time,value\n3,9,-3\n1,9,1.5\n2,9,20\n", NUMBERED, SCALARS),
        ("Details,Values\nnode,value\n3,-3\n1,1.5\n2,20\n", NUMBERED, SCALARS),
        ("v,value\n3,-3\n1,1.5\n2,20\n", NUMBERED, SCALARS),
        ("2024 readings\n1.5\n20\n-3\n", NUMBERED, SCALARS),
        ("value,id\n-3,3\n1.5,1\n20,2\n", NUMBERED, SCALARS),
        (",0\n1,1.5\n2,20\n3,-3\n", NUMBERED, SCALARS),
        (",node,value\n0,c,-3\n1,a,1.5\n2,b b,20\n", NAMED, SCALARS),
        (",City,temp\n0,3,-3\n1,1,1.5\n2,2,20\n", NUMBERED, SCALARS),
        (";;1,5\n;;20\n;;-3\n", NUMBERED, SCALARS),
        ("id,node,value\n1,3,-3\n2,1,1.5\n3,2,20\n", NUMBERED, SCALARS),
        ("year,bus,value\n2024,3,-3\n2024,1,1.5\n2024,2,20\n", NUMBERED, SCALARS),
        ("value,moteid\n-3,3\n1.5,1\n20,2\n", NUMBERED, SCALARS),
        ("id,value,rank\n3,-3,1\n1,1.5,2\n2,20,3\n", NUMBERED, SCALARS),
        (",0,1\n1,1.0,4.0\n2,2.0,5.0\n3,3.0,6.0\n", NUMBERED, [[1, 4], [2, 5], [3, 6]]),
        ("V1,V2\n3,-3\n1,1.5\n2,20\n", NUMBERED, SCALARS),
        ("timestamp,node,temp\n9000,3,-3\n9000,1,1.5\n9001,2,20\n", NUMBERED, SCALARS),
        ("node,3,1,2\nvalue,-3,1.5,20\n", NUMBERED, SCALARS),
        ("X3,X1,X2\n-3,1.5,20\n", NUMBERED, SCALARS),
        ("Rows:,3\nId,Label,temp\n3,x,-3\n1,y,1.5\n2,z,20\n", NUMBERED, SCALARS),
        ('c -3\n"b b" 20\na 1.5\n', NAMED, SCALARS),
        ("1.5 7\n20 8\n-3 9\n", NUMBERED, VECTORS),
        ("x,y\n1,4\n2,5\n3,6\n", NUMBERED, [[1, 4], [2, 5], [3, 6]]),
        ("c\t-3\t9\na\t1.5\t7\nb b\t20\t8\n", NAMED, VECTORS),
        ("1.5,20,-3\n7,8,9\n", NUMBERED, VECTORS),
        ("c,a,b b\n-3,1.5,20\n9,7,8\n", NAMED, VECTORS),
        ("03,01,02\n-3,1.5,20\n", nodes(["01", "02", "03"]), SCALARS),
        ("3,1,2\n-3,1.5,20\n", NUMBERED, SCALARS),
        ("time,c,a,b b\n08:00,-3,1.5,20\n09:00,9,7,8\n", NAMED, VECTORS),
        ("time,3,1,2\n08:00,-3,1.5,20\n09:00,9,7,8\n", NUMBERED, VECTORS),
        ("time,3,1,2\n0,-3,1.5,20\n1,9,7,8\n", NUMBERED, VECTORS),
        ("[1.5, 20, -3]", NUMBERED, SCALARS),
        ('{"values": [[1.5, 7], [20, 8], [-3, 9]]}', NUMBERED, VECTORS),
        ('{"3": -3, "1": 1.5, "2": 20}', NUMBERED, SCALARS),
        ('[["c", -3], ["a", 1.5], ["b b", 20]]', NAMED, SCALARS),
        ('[{"id": 3, "t": -3}, {"id": 1, "t": 1.5}, {"id": 2, "t": 20}]', NUMBERED, SCALARS),
    ],
)
def test_layout_is_found(read, text, graph, expected):
    assert read(text, graph) == expected


@pytest.mark.parametrize("header", [",City,value", "No,Bus,Value", '"","V1","V2"'])
def test_row_numbers_that_could_be_nodes_do_not_outrank_a_column_of_ids(read, header):
    with pytest.raises(
        InputError, match=r"in column .*, or .* in column .*call that column `node`"
    ):
        read(f"{header}\n1,3,-3\n2,1,1.5\n3,2,20\n")


def test_a_later_column_of_every_node_needs_a_layout(read):
    text = "temp,mote\n-3,3\n1.5,1\n20,2\n"
    with pytest.raises(InputError, match="column 2 could be nodes or values"):
        read(text)
    assert read(text, layout="labelled") == SCALARS
    assert read(text, layout="rows") == [[-3, 3], [1.5, 1], [20, 2]]


def test_the_column_numbers_of_pandas_are_named_as_the_cause(read):
    with pytest.raises(InputError, match="header=False"):
        read("0\n1.5\n20\n-3\n")


def test_header_of_sensor_ids_that_the_graph_lacks(read):
    text = ",".join(str(7000 + i) for i in range(9)) + "\n" + ",".join(["1.5"] * 9)
    assert read(text, nodes(size=9)) == [[1.5]] * 9


@pytest.mark.parametrize(
    ("text", "layout", "expected"),
    [
        ("20,5\n21,3\n22,1\n", "lines", [[20.5], [21.3], [22.1]]),
        ("20,5\n21,3\n22,1\n", "rows", [[20, 5], [21, 3], [22, 1]]),
        ("7 8 9\n7 8 9\n7 8 9\n", "columns", [[7] * 3, [8] * 3, [9] * 3]),
        ("70,80,90\n1.5,20,-3\n", "headed-columns", SCALARS),
        ("0,1,2\n4,5,6\n", "columns", [[0, 4], [1, 5], [2, 6]]),
        ("3,1,2\n-3,1.5,20\n9,7,8\n", "headed-columns", VECTORS),
        ("[[3, -3], [1, 1.5], [2, 20]]", "labelled", SCALARS),
    ],
)
def test_layout_settles_a_doubt(read, text, layout, expected):
    with naming_flags(), pytest.raises(InputError, match=f"--values-layout {layout}"):
        read(text)
    assert read(text, layout=layout) == expected


@pytest.mark.parametrize(
    ("text", "graph", "message"),
    [
        ("1\n2\n", NUMBERED, "2 values, but the graph has 3 nodes"),
        ("nan\n2\n3\n", NUMBERED, "line 1: 'nan' is not a finite number"),
        ("1\n1e999\n3\n", NUMBERED, "line 2"),
        ("1\n#N/A\n2\n3\n", NUMBERED, "line 2"),
        ("1\n1_0\n3\n", NUMBERED, "line 2"),
        ("1,5\n2,6\n9,7\n", NUMBERED, "unknown node '9'.*; no value for node '3'"),
        ("0,5\n1,6\n2,7\n", NUMBERED, "unknown node '0'"),
        ("1,5\n1,6\n2,7\n", NUMBERED, "repeated node '1'"),
        ("node,value\n1,2,5\n2,3,5\n3,1,5\n", NUMBERED, "line 2.*comma in a number"),
        ("1,5\n2,6\n", NUMBERED, "no value for node '3'"),
        ("1,5\n2,\n3,7\n", NUMBERED, "line 2.*empty cell"),
        ("1,\n2,\n3,\n", NUMBERED, "empty cell"),
        ("a,1\nb b,2\nc,3\nTotal,6\n", NAMED, "unknown node 'Total'"),
        ("C,A,B\n1,2,3\n", NAMED, "unknown node 'C', 'A', 'B'"),
        ("a;1.234\nb b;2,5\nc;3\n", NAMED, "line 2: '2,5' may have a decimal comma"),
        ('a,"1,234"\nb b,2\nc,3\n', NAMED, "thousands comma"),
        ('{"a": 1, "a": 2}', NAMED, "repeated"),
        ("[1, null, 3]", NUMBERED, "gaps"),
        ("[1, NaN, 3]", NUMBERED, "finite"),
    ],
)
def test_refusal(read, text, graph, message):
    with pytest.raises(InputError, match=message):
        read(text, graph)


@pytest.mark.parametrize(
    "text", ["1.5\n20\n-3\n", "1.5\n-3\n", "c,-3\na,1.5\n", "c,-3\nb b,0\na,1.5\n"]
)
def test_values_cover_the_graph_or_its_kept_part(read, text):
    graph = nx.empty_graph(NAMED)
    graph.add_edge("a", "c")
    assert read(text, graph, largest_component=True) == [[1.5], [-3]]


@pytest.mark.parametrize("array", [np.array(VECTORS), np.array(VECTORS, np.float32).T])
def test_npy(tmp_path, array):
    np.save(tmp_path / "values.npy", array)
    assert start(NUMBERED, tmp_path / "values.npy").values.tolist() == VECTORS


def test_object_is_copied():
    given = np.array(VECTORS)
    values = start(NUMBERED, given).values
    assert values.tolist() == VECTORS and not np.shares_memory(values, given)


def test_mapping_with_tuple_keys():
    graph = nodes([(0, 0), (0, 1)])
    assert start(graph, {(0, np.int64(1)): 2, (0, 0): 1}).values.ravel().tolist() == [1, 2]


@pytest.mark.parametrize(
    "given",
    [
        [1, 2],
        [1, 2, 3j],
        [[1], [2], [3, 4]],
        [1, 2, np.inf],
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        {1: 1, 2: 2},
        {},
        object(),
    ],
)
def test_bad_object(given):
    with pytest.raises(InputError, match=r"^weights: "):
        start(NUMBERED, "index", weights=given)


def test_an_index_that_could_count_or_name_gets_both_ways_to_say_which():
    graph = nodes([2, 0, 1])
    table = pd.Series([10.0, 11.0, 12.0], pd.RangeIndex(3))  # as pandas 3 makes of a dict

    def read(given):
        result = start(graph, given)
        return result.values.ravel().tolist(), tuple(result.notes)

    values, (note,) = read(table)
    assert values == [10, 11, 12] and "by position" in note and "differ" in note
    assert "rename_axis('node')" in note and read(table.rename_axis("node")) == ([12, 10, 11], ())
    assert "values.tolist()" in note and read(table.values.tolist()) == ([10, 11, 12], ())
    assert read(table * 0) == ([0, 0, 0], ())
