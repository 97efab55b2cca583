"""What the summaries and the files of all studies share. It runs on rank 0."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from mpigossip.options.table import Settings
from mpigossip.problem.files import Writer, csv_writer, json_writer
from mpigossip.problem.problem import Problem
from mpigossip.results.links import described_links
from mpigossip.results.reports.study import UNFINISHED, caption
from mpigossip.results.result import FORMAT
from mpigossip.results.study import Study, study_columns
from mpigossip.results.study_summary import Instance, Point, StudySummary
from mpigossip.results.tables import columns_of
from mpigossip.studies.experiment import Experiment
from mpigossip.studies.series import Series

if TYPE_CHECKING:
    from mpigossip.results.plots.canvas import Plot


def describe(experiment: Experiment) -> StudySummary:
    """The entries that every study's summary has. Those of a problem are the first point's."""
    first, world = experiment.benches[0], experiment.call.world
    job, asked, problem = first.job, first.asked, first.problem
    instances = [
        _instance(point, bench.problem)
        for point in experiment.points
        for bench in experiment.benches
        if point in bench.points
    ]
    return {
        "format": FORMAT,
        "graph": problem.graph.summary(),
        "dim": problem.dim,
        "weighted": problem.weights is not None,
        "seed": asked.seed,
        "tol": asked.tol,
        "trials": experiment.trials,
        "interrupted": experiment.interrupted,
        "ranks": experiment.team.size,
        "partition": job.layout.overview.partition,
        "environment": job.environment.description,
        "notes": [str(note) for note in experiment.notes()],
        "wire": "measured" if asked.audit else "least",
        "slow": asked.select("reported")["slow"],
        "by": experiment.by,
        "iterations": asked.iterations,
        "measures": experiment.measures,
        "varied": list(experiment.options.vary or ()),
        "points": instances,
        "redrawn": experiment.redrawn,
        "spread": world.size if experiment.spread else None,
    }


def _instance(point: Point, problem: Problem) -> Instance:
    return Instance(
        point=point,
        graph=problem.graph.summary(),
        links=described_links(problem.links) if problem.links else None,
        objective=problem.objective.describe() if problem.objective else None,
    )


def stamped_plots(
    summary: StudySummary, plots: Mapping[str, "Plot"], asked: Settings
) -> dict[str, Writer]:
    from mpigossip.results.plots.canvas import plot_files

    if summary["interrupted"]:
        plots = {name: plot.stamped(UNFINISHED) for name, plot in plots.items()}
    return plot_files(caption(summary), plots, asked.plot_format)


def table_files(
    study: Study, named: Mapping[Series, Point], curves: Mapping[str | int, Point]
) -> dict[str, Writer]:
    """The CSV files, and last the JSON. `named` and `curves` give the cells that start a line."""
    summary = study.to_dict()
    measures = ["relative_error", "iterations", "seconds", "bytes", "messages", "calls"]
    measures += ["gossip_bytes", "bookkeeping_bytes", "wire_messages", "wire_bytes"]
    measures = list(dict.fromkeys([*measures, *summary["measures"]]))
    trials = []
    for series, cells in named.items():
        for trial in series.trials:
            figures = {name: trial.figures.get(name) for name in measures}
            trials.append({**cells, "seed": trial.seed, "reason": trial.reason, **figures})
    steps = [
        curves[key] | dict(zip(curve, step, strict=True))
        for key, curve in study.curves.items()
        for step in zip(*(column.tolist() for column in curve.values()), strict=True)
    ]
    return {
        "trials.csv": csv_writer(columns_of(trials)),
        "curves.csv": csv_writer(columns_of(steps)),
        f"{study.kind}.csv": csv_writer(study_columns(study)),
        f"{study.kind}.json": json_writer(summary),
    }
