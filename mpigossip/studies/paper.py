"""The experiments of Loizou and Richtárik's paper."""

from dataclasses import replace

from mpigossip.exchange.environment import survey
from mpigossip.methods.registry import names_where
from mpigossip.options.checks import one_of
from mpigossip.options.rows import Keywords
from mpigossip.options.table import DEFAULT_METHOD, plot_names
from mpigossip.problem.files import Writer, claim_folder, csv_writer, json_writer
from mpigossip.results.result import FORMAT
from mpigossip.results.study import Study
from mpigossip.results.study_summary import PaperSummary
from mpigossip.results.tables import columns_of
from mpigossip.studies import sweep
from mpigossip.studies.conducting import deliver
from mpigossip.studies.experiment import Experiment, Findings, StudyCall
from mpigossip.studies.one_iteration import Iteration, first_iteration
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


def paper(call: StudyCall) -> Study:
    """Collective."""
    world, keywords = call.world, call.keywords
    world.on_root(lambda: _check(keywords))
    crowded = world.size > _MOST_RANKS_TO_A_CORE * world.share(survey(world).description["cores"])
    usual = TRIALS_ALONE if world.alone else 1 if crowded else TRIALS_ON_RANKS
    sweeps = {}
    for name, own in _EXPERIMENTS.items():
        chosen = {**keywords, **own, "tau": _TAUS_IF_CROWDED[name] if crowded else own["tau"]}
        sweeps[name] = sweep.prepare(replace(call, command="sweep", keywords=chosen), usual)
    # The rings have the same notes or fewer, as they have more nodes for the ranks.
    grid, (bench,) = sweeps["grid4x4"], sweeps["grid4x4"].benches
    out = str(bench.asked.out)
    world.on_root(lambda: claim_folder(out, _FILES, "out"))
    fewer = ["with so many ranks to a core, only a few τ are run"] * crowded
    world.on_root(lambda: grid.announce(*grid.notes(), *fewer))
    pictured = first_iteration(bench.job, replace(bench.series[0].settings, tau=_PICTURED_TAU))
    for experiment in sweeps.values():
        experiment.measure()
    findings = world.on_root(lambda: _conclude(sweeps, pictured) if pictured else None)
    return deliver(world, findings, out)


def _check(keywords: Keywords) -> None:
    if "out" not in keywords:
        raise InputError("paper needs a folder for its figures; add --out DIR")
    one_of("method", keywords.get("method", DEFAULT_METHOD), names_where("sparse"))


def _conclude(experiments: dict[str, Experiment], pictured: Iteration) -> Findings:
    from mpigossip.results.plots.canvas import plot_files
    from mpigossip.results.plots.iteration import iteration_plot
    from mpigossip.results.plots.speedup import speedup_plot
    from mpigossip.results.reports.study import UNFINISHED
    from mpigossip.studies.speedup import analyse

    sweeps = {name: analyse(each, lambda: False) for name, each in experiments.items()}
    grid = sweeps["grid4x4"]
    summary = PaperSummary(
        format=FORMAT,
        ranks=grid["ranks"],
        trials=grid["trials"],
        environment=grid["environment"],
        interrupted=any(each["interrupted"] for each in sweeps.values()),
        experiments=sweeps,
    )
    plots = {name: speedup_plot(each, with_cost=False) for name, each in sweeps.items()}
    plots |= {
        name: plots[name].stamped(UNFINISHED) for name in plots if sweeps[name]["interrupted"]
    }
    edges = pictured.graph.edges
    plots["iteration"] = iteration_plot(
        edges, edges[pictured.sampled], pictured.components, pictured.before, pictured.after, _SIDE
    )
    tables: dict[str, Writer] = {
        **{f"{name}.csv": csv_writer(columns_of(each["rows"])) for name, each in sweeps.items()},
        "iteration.csv": csv_writer(pictured.node_columns()),
        "iteration_edges.csv": csv_writer(pictured.edge_columns()),
    }
    format = experiments["grid4x4"].benches[0].asked.plot_format
    figures = plot_files("The paper's experiment", plots, format)
    summary["files"] = ["paper.json", *tables, *figures]
    return Findings(Study("paper", summary), tables | {"paper.json": json_writer(summary)}, figures)
