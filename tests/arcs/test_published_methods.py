"""The seven published methods of examples/, against plain versions, for values and for bytes."""

import ast
import shlex

import networkx as nx
import numpy as np
import pytest
from arc_cases import (
    EXAMPLES,
    FILES,
    PLAIN,
    Chance,
    directed_graph,
    groups_of_ranks,
    observe,
    shuffled,
    uneven_graph,
)
from launching import ROOT, cli_json, on_ranks

from mpigossip import compare, resume, run

ITERATIONS = 9
CONDITIONS = ({}, {"drop": 0.3}, {"drop": 0.4, "drop_length": 3})
PARAMS = {
    "Broadcast": {"gamma": 0.3},
    "ADMM": {"rho": 0.7, "alpha": 0.6},
    "TrimmedMean": {"liars": [2]},
    "Private": {"sigma": 3.0, "phi": 0.8},
}


def graphs_for(name, nodes):
    if name == "RelaySum":
        return [shuffled(nx.random_labeled_tree(nodes, seed=2))]
    one_way = name in ("RunningSums", "Maximum", "Broadcast", "TrimmedMean")
    return [uneven_graph(nodes), *[directed_graph(nodes)] * one_way]


def plain_run(name, graph, condition):
    """The options of a run, its last x, and the messages of each iteration."""
    values = np.random.default_rng(5).normal(size=(len(graph), 2)).round(1)  # with ties
    options = {"seed": 11, "directed": graph.is_directed(), **condition}
    chances, params = observe(graph, ITERATIONS, Chance, **options), PARAMS.get(name, {})
    iterates, messages = zip(*PLAIN[name](graph, values, chances, **params), strict=True)
    options |= {"values": values, "method": EXAMPLES[name], "params": params}
    return options, iterates[-1], messages


def assert_as_plain(result, x, messages):
    sizes = [sum(size for *_, size in sent) for sent in messages]
    traffic = {"messages": sum(map(len, messages)), "bytes": sum(sizes)}
    assert result.to_dict()["node_traffic"] == traffic
    if result.values is not None:
        np.testing.assert_allclose(result.values, x, rtol=1e-12, atol=1e-12)
        assert result.trace["node_bytes"].tolist() == np.cumsum([0, *sizes]).tolist()


@pytest.mark.parametrize("name", EXAMPLES)
def test_in_one_process(name):
    for graph in graphs_for(name, 13):
        for condition in CONDITIONS:
            options, x, messages = plain_run(name, graph, condition)
            assert_as_plain(run(graph, iterations=ITERATIONS, **options), x, messages)


def each_method_on_ranks(folder):
    for name in EXAMPLES:
        for graph in graphs_for(name, 13):
            options, x, messages = plain_run(name, graph, CONDITIONS[2])
            saved = f"{folder}/{name}-{graph.is_directed()}"
            for comm in groups_of_ranks(3):
                run(graph, iterations=4, checkpoint=saved, comm=comm, **options)
            for comm in groups_of_ranks(2):
                result = resume(saved, method=options["method"], iterations=ITERATIONS, comm=comm)
                assert_as_plain(result, x, messages)

        # With a node to a rank and an idle rank, the ranks send just what the nodes do.
        graph = graphs_for(name, 5)[-1]
        for condition in CONDITIONS[:2]:
            options, x, messages = plain_run(name, graph, condition)
            result = run(graph, iterations=ITERATIONS, **options)
            assert_as_plain(result, x, messages)
            gossip = {key: result.cost["average"][key] for key in ("messages", "bytes")}
            assert gossip == result.to_dict()["node_traffic"], name
            assert (result.cost["schedule"]["bytes"] > 0) == (name in ("Broadcast", "Maximum"))


@pytest.mark.mpi
@pytest.mark.slow
def test_on_shards_after_a_resume_and_with_a_node_to_a_rank(tmp_path):
    on_ranks(6, each_method_on_ranks, tmp_path)


def test_each_reaches_what_its_theory_says():
    values, close = np.arange(16.0) ** 2, {"tol": 1e-10}
    for name in ("ADMM", "Private", "RunningSums"):
        assert run("torus:4x4", values, method=EXAMPLES[name], drop=0.4, **close).converged
    assert run("path:16", values, method=EXAMPLES["RelaySum"], **close).iterations == 15
    highest = run("ring:16", values, method=EXAMPLES["Maximum"], target="agreement", **close)
    assert (highest.iterations, highest.relative_error, highest.bias) == (8, 0, 225 - 77.5)
    drifted = run("torus:4x4", values, method=EXAMPLES["Broadcast"], target="agreement", **close)
    assert drifted.converged and drifted.bias == pytest.approx(abs(drifted.values[0, 0] - 77.5))
    liars = {"method": EXAMPLES["TrimmedMean"](2, [0, 1]), "ignore": [1, 2], "target": "agreement"}
    honest = run("complete:16", values, **liars, **close)
    assert honest.converged and 4 <= honest.values[2, 0] <= 225


def test_a_study_charges_admm_its_true_bytes():
    study = compare("ring:20", methods=[EXAMPLES["ADMM"](rho=2), "metropolis"], repeats=1, tol=1e-6)
    admm, metropolis = study.to_dict()["rows"]
    assert admm["node_bytes_mean"] == 40 * 8 * admm["iterations_mean"]
    assert admm["node_bytes_mean"] < metropolis["node_bytes_mean"]


@pytest.mark.slow
@pytest.mark.parametrize("file", FILES.values())
def test_the_command_in_each_file(file):
    source = ast.parse((ROOT / "examples" / f"{file}.py").read_text())
    command = shlex.split(ast.get_docstring(source).partition("python -m mpigossip")[2])
    assert cli_json(*command, cwd=ROOT)["converged"]
    assert source.body[-1].end_lineno - source.body[-1].lineno + 1 < 20
