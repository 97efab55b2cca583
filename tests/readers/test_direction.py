"""Direction is kept on request, and is never dropped without a note."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from reading import checkpointed, start

from mpigossip import InputError, InputWarning, run
from mpigossip.problem.graph import open_graph

# Each holds the arcs 2 → 1, 2 → 3 and 3 → 2.
DIRECTED = {
    "arrows": "2 -> 1\n2 <-> 3\n",
    "konect": "% asym unweighted\n2 1\n2 3\n3 2\n",
    "snap": "# Directed graph: roads\n2 1\n2 3\n3 2\n",
    "gephi": "Source,Target,Type\n2,1,Directed\n2,3,Undirected\n",
    "matrix": ",1,2,3\n1,0,0,0\n2,1,0,1\n3,0,1,0\n",
    "mtx": "%%MatrixMarket matrix coordinate pattern general\n3 3 3\n2 1\n2 3\n3 2\n",
    "dimacs": "p sp 3 3\na 2 1 1\na 2 3 1\na 3 2 1\n",
    "pajek": "*Vertices 3\n*Arcs\n2 1\n*Edges\n3 2\n",
    "pajek-matrix": "*Vertices 3\n*Matrix\n0 0 0\n1 0 1\n0 1 0\n",
    "gml": "graph [ directed 1 node [ id 1 ] node [ id 2 ] node [ id 3 ] "
    "edge [ source 2 target 1 ] edge [ source 2 target 3 ] edge [ source 3 target 2 ] ]",
    "graphml": '<graphml><graph edgedefault="directed"><node id="1"/><node id="2"/><node id="3"/>'
    '<edge source="2" target="1"/><edge source="2" target="3" directed="false"/></graph></graphml>',
    "gexf": '<gexf><graph><node id="1"/><node id="2"/><node id="3"/>'
    '<edge source="2" target="1" type="directed"/><edge source="2" target="3"/></graph></gexf>',
    "json": '{"directed": true, "links": [[2, 1], [2, 3], [3, 2]]}',
}
MATRIX = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0]])
OBJECTS = [nx.DiGraph(MATRIX), MATRIX, scipy.sparse.csr_array(MATRIX)]
ARCS = [[False, True], [True, True]]
DIRECTED_RUN = {"directed": True, "method": "push-sum"}


def arcs_read(source):
    """The whole directed graph. No run shows it, as node 1 reaches no other."""
    return open_graph(source, directed=True)


@pytest.mark.parametrize("source", [*DIRECTED.values(), *OBJECTS], ids=[*DIRECTED, *"nds"])
def test_stated_direction_is_kept_or_noted(saved, source):
    kept = arcs_read(saved(source))
    assert (kept.edges.tolist(), kept.arcs.tolist(), kept.notes) == ([[0, 1], [1, 2]], ARCS, ())
    dropped, arrays = checkpointed(saved(source))
    assert "arcs" not in arrays and dropped.edges.tolist() == kept.edges.tolist()
    with pytest.warns(InputWarning, match="directed pairs"):
        notes = run(saved(source), iterations=0).notes
    assert sum("directed pairs" in note for note in notes) == 1


@pytest.mark.parametrize("source", ["2 1\n2 3\n3 2\n", [(1, 0), (1, 2), (2, 1)]])
def test_plain_pairs_run_one_way_on_request(saved, source):
    assert arcs_read(saved(source)).arcs.tolist() == ARCS


@pytest.mark.parametrize(
    "source",
    [
        nx.path_graph(3),
        "a -- b\nb -- c\n",
        "% sym unweighted\n1 2\n2 3\n",
        "3 2\n2\n1 3\n2\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
    ],
)
def test_an_undirected_source_runs_both_ways(saved, source):
    _, arrays = checkpointed(saved(source), **DIRECTED_RUN)
    assert "arcs" not in arrays or arrays["arcs"].all()
    assert start(saved(source)).notes == []


@pytest.mark.parametrize("seed", range(20))
def test_strong_connection_agrees_with_networkx(seed):
    network = nx.gnm_random_graph(8, 14, seed, directed=True)
    part, arrays = checkpointed(network, largest_component=True, **DIRECTED_RUN)
    directions = arrays["arcs"]
    arcs = zip(part.edges[directions], part.edges[:, ::-1][directions], strict=True)
    assert len(part.nodes) == max(map(len, nx.strongly_connected_components(network)))
    assert {(*part.nodes[[*arc]],) for arc in arcs} == set(network.subgraph(part.nodes).edges)
    if len(part.nodes) < len(network):
        with pytest.raises(InputError, match="not strongly connected") as refusal:
            start(network, **DIRECTED_RUN)
        head, tail = (int(text[0]) for text in str(refusal.value).split("node ")[1:3])
        assert not nx.has_path(network, tail, head)
