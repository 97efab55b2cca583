"""Runs the studies in the folders beside this file, and prints their tables as Markdown.

mpiexec -n 2 python examples/where-gossip-wins/tables.py
"""

import warnings
from pathlib import Path

from mpi4py import MPI

import mpigossip

HERE = Path(__file__).parent
NETWORKS = ("switch", "sensors", "cities", "failing", "straggler")
SWEEPS = ("latency", "bandwidth", "shared-link", "star", "busy-hub")


def run(folder, name):
    with warnings.catch_warnings():
        # The lists of τ and γ end where the methods do: `mpigossip study` shows these notes.
        warnings.simplefilter("ignore", mpigossip.InputWarning)
        file, code = HERE / folder / f"{name}.toml", HERE / "tree_sum.py"
        return mpigossip.study(file, spread=True, allow=[code]).to_dict()


def seconds(row):
    return row["model_seconds_mean"] or float("inf")


def show(time):
    return f"{time:.3g} s" if time >= 1 else f"{1000 * time:.3g} ms"


def comparison_lines(folder, name):
    """For each point: the allreduce, and the quickest method that only averages locally."""
    study = run(folder, name)
    (key,) = study["varied"]
    for winners in study["cheapest"]:
        rows = [row for row in study["rows"] if row[key] == winners[key]]
        (allreduce,) = (row for row in rows if row["ignores_graph"] or row["label"] == "tree sum")
        local = (row for row in rows if row is not allreduce)
        gossip, quickest = min(local, key=seconds), winners["model_seconds"]
        is_tie = {allreduce["name"], gossip["name"]} <= {quickest["best"], *quickest["ties"]}
        yield [
            name,
            winners[key],
            f"{show(seconds(allreduce))}, {allreduce['allreduce'] or allreduce['label']}",
            f"{show(seconds(gossip))}, {gossip['label']}",
            f"{seconds(gossip) / seconds(allreduce):.3g}" + " (a tie)" * is_tie,
        ]


def speedup_line(name):
    """Bold marks a speedup that is superlinear, with 95% confidence."""
    cells = [name]
    for row in run("speedup", name)["rows"][1:]:
        bold = "**" * (row["superlinear_model_seconds"] == "yes")
        cells.append(f"{bold}{row['speedup_model_seconds']:.3g}{bold}")
    return cells


def markdown(cells):
    return f"| {' | '.join(map(str, cells))} |"


def print_table(headings, lines):
    rows = [markdown(headings), "|---" * len(headings) + "|", *map(markdown, lines)]
    if MPI.COMM_WORLD.rank == 0:
        print(*rows, "", sep="\n", flush=True)


if __name__ == "__main__":
    for folder, key in (("averaging", "Values a node"), ("optimisation", "Split")):
        lines = [line for name in NETWORKS for line in comparison_lines(folder, name)]
        print_table(["Network", key, "Allreduce", "Best gossip", "Ratio"], lines)
    print_table(["Links", "τ = 2", 5, 10, 20, 25, 29], map(speedup_line, SWEEPS))
