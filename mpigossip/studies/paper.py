"""The experiments of Loizou and Richtárik's paper."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpigossip.exchange.environment import survey
from mpigossip.methods.registry import names_where
from mpigossip.options.checks import one_of
from mpigossip.options.table import DEFAULT_METHOD, plot_names
from mpigossip.problem.files import Writer, csv_writer, json_writer
from mpigossip.results.study import Study
from mpigossip.results.tables import columns_of
from mpigossip.studies.bench import Bench, Findings, Request
from mpigossip.studies.one_iteration import Iteration, first_iteration
from mpigossip.studies.sweep import sweep_bench
from mpigossip.support.errors import InputError

# On ranks, a trial takes far longer.
TRIALS_ALONE, TRIALS_ON_RANKS = 20, 3
_SIDE = 4
_EXPERIMENTS = {
    "ring30": {"graph": "ring:30", "tau": "all"},
    "ring100": {"graph": "ring:100", "tau": "1-5,10-100:5"},
    "grid4x4": {"graph": f"grid:{_SIDE}x{_SIDE}", "tau": "all"},
}
# With more ranks than this to a core, one run on the larger ring takes many seconds.
_MOST_RANKS_TO_A_CORE = 4
_TAUS_IF_CROWDED = {"ring30": "1,2,5-30:5", "ring100": "1,10,50,80,100", "grid4x4": "1,2,4-24:4"}
_PICTURED_TAU = 6
_FILES = (
    "paper.json",
    *(f"{name}.csv" for name in (*_EXPERIMENTS, "iteration")),
    *plot_names(*_EXPERIMENTS, "iteration"),
    "iteration_edges.csv",
)


def paper(request: Request) -> Findings | None:
    """Collective."""
    world, options = request.world, request.options
    world.on_root(lambda: _check(options))
    crowded = world.size > _MOST_RANKS_TO_A_CORE * world.share(survey(world).description["cores"])
    usual = TRIALS_ALONE if world.alone else 1 if crowded else TRIALS_ON_RANKS
    benches = {}
    for name, experiment in _EXPERIMENTS.items():
        tau = _TAUS_IF_CROWDED[name] if crowded else experiment["tau"]
        chosen = {**options, **experiment, "tau": tau}
        benches[name] = sweep_bench(replace(request, options=chosen), usual)
    # The rings have the same notes or fewer, as they have more nodes for the ranks.
    grid = benches["grid4x4"]
    grid.claim(_FILES)
    grid.announce(*["with so many ranks to a core, only a few τ are run"] * crowded)
    pictured = first_iteration(grid.job, replace(grid.series[0].settings, tau=_PICTURED_TAU))
    for bench in benches.values():
        bench.measure()
    return world.on_root(lambda: _conclude(benches, pictured))


def _check(options: Mapping[str, Any]) -> None:
    if "out" not in options:
        raise InputError("paper needs a folder for its figures; add --out DIR")
    one_of("method", options.get("method", DEFAULT_METHOD), names_where("sparse"))


def _conclude(benches: Mapping[str, Bench], pictured: Iteration | None) -> Findings:
    from mpigossip.results.plots.canvas import plot_files
    from mpigossip.results.plots.iteration import iteration_plot
    from mpigossip.results.plots.speedup import speedup_plot
    from mpigossip.studies.speedup import analyse

    assert pictured is not None
    sweeps = {name: analyse(bench, lambda: False) for name, bench in benches.items()}
    summary = {
        **{key: sweeps["grid4x4"][key] for key in ("format", "ranks", "trials", "environment")},
        "interrupted": any(bench.interrupted for bench in benches.values()),
        "experiments": sweeps,
    }
    plots = {name: speedup_plot(each, with_cost=False) for name, each in sweeps.items()}
    edges = pictured.graph.edges
    plots["iteration"] = iteration_plot(
        edges, edges[pictured.sampled], pictured.components, pictured.before, pictured.after, _SIDE
    )
    files: dict[str, Writer] = {
        "paper.json": json_writer(summary),
        **{f"{name}.csv": csv_writer(columns_of(each["rows"])) for name, each in sweeps.items()},
        "iteration.csv": csv_writer(pictured.node_columns()),
        "iteration_edges.csv": csv_writer(pictured.edge_columns()),
        **plot_files("The paper's experiment", plots, benches["grid4x4"].asked.plot_format),
    }
    summary["files"] = list(files)
    return Findings(Study("paper", summary), files)
