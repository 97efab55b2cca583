"""Rival methods and exchanges on one problem."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mpigossip.methods.contenders import contenders, label_of, usual_methods
from mpigossip.methods.registry import spec_for
from mpigossip.options.table import EXCHANGES, Settings, plot_names
from mpigossip.problem.problem import Problem
from mpigossip.results.study import Study
from mpigossip.studies.bench import Bench, Findings, Request, study_files

REPEATS = 5
# The settings in a row, before and after its figures. Scripts may rely on the CSV's order.
_FIRST_COLUMNS = ("method", "tau", "sampler", "drop", "momentum", "exchange", "schedule")
_LAST_COLUMNS = ("mixing", "compress", "params", "ignores_graph")
_FILES = (
    "compare.json",
    "compare.csv",
    "trials.csv",
    "curves.csv",
    *plot_names("error_seconds", "error_bytes"),
)


def compare(request: Request) -> Findings | None:
    """Collective."""
    bench = Bench(request, REPEATS, partial(_plan, request.options, request.world.alone))
    bench.claim(_FILES)
    bench.announce()
    bench.measure()
    return request.world.on_root(lambda: _conclude(bench))


def _plan(
    options: Mapping[str, Any], alone: bool, asked: Settings, problem: Problem
) -> dict[str, Settings]:
    listed = options.get("methods")
    if listed is None:
        listed = usual_methods(problem.given())
    planned = {}
    for label, own in contenders(listed, asked, options).items():
        if not spec_for(own).takes("exchange"):
            planned[label] = own
            continue
        for exchange in [own.exchange] if own.exchange else EXCHANGES:
            planned[f"{label}/{exchange}"] = replace(own, exchange=exchange)
        if not (own.exchange or own.schedule or alone):  # the way with the least bookkeeping
            planned[f"{label}/p2p/seeded"] = replace(own, exchange="p2p", schedule="seeded")
    return planned


def _conclude(bench: Bench) -> Findings:
    from mpigossip.studies.verdicts import cheapest

    named, rows = {series.name: series for series in bench.series}, []
    for name, series in named.items():
        used = series.used or series.settings.select("reported")
        first, later = (
            {key: used.get(key) for key in keys} for keys in (_FIRST_COLUMNS, _LAST_COLUMNS)
        )
        rows.append({"name": name} | first | series.figures() | {"label": label_of(name)} | later)
    on_graph = {name: each for name, each in named.items() if not each.used.get("ignores_graph")}
    summary = {
        **bench.describe(),
        "rows": rows,
        "cheapest": cheapest(named),
        "cheapest_on_graph": cheapest(on_graph),
    }
    by = "iteration" if bench.world.alone else "seconds"
    curves = {name: trace for name, series in named.items() if (trace := series.median_trace(by))}
    study = Study("compare", summary, curves)
    if not bench.asked.out:
        return Findings(study)
    from mpigossip.results.plots.canvas import plot_files
    from mpigossip.results.plots.compare import compare_plots
    from mpigossip.results.reports.study import caption

    plots = plot_files(caption(summary), compare_plots(summary, curves), bench.asked.plot_format)
    return Findings(study, study_files(study, "name", named) | plots)
