"""The same problem over a range of τ."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpigossip.methods.registry import names_where, spec_for
from mpigossip.network.sampling.taus import default_taus, has_tau, parse_taus
from mpigossip.options.table import Settings, plot_names
from mpigossip.options.user_code import UserCode
from mpigossip.problem.files import csv_writer
from mpigossip.problem.problem import Problem
from mpigossip.results.study import Study
from mpigossip.studies.bench import Bench, Findings, Request, study_files
from mpigossip.support.errors import InputError, option

TRIALS = 10
_FILES = (
    "sweep.json",
    "sweep.csv",
    "trials.csv",
    "curves.csv",
    "traffic.csv",
    *plot_names("speedup", "error", "cost", "traffic"),
)


def sweep(request: Request) -> Findings | None:
    """Collective."""
    bench = sweep_bench(request, TRIALS)
    bench.claim(_FILES)
    bench.announce()
    bench.measure()
    return request.world.on_root(lambda: _conclude(bench, request.should_stop))


def sweep_bench(request: Request, trials: int) -> Bench:
    shared = replace(request, options={**request.options, "tau": None})
    return Bench(shared, trials, partial(_plan, request.options.get("tau")))


def _plan(listed: object, asked: Settings, problem: Problem) -> dict[str, Settings]:
    sampler = asked.sampler or "uniform"
    spec = spec_for(asked)
    if listed is not None and not isinstance(sampler, UserCode):
        taus = parse_taus(listed, problem.graph, sampler)
    elif not spec.takes("tau"):
        raise InputError(
            f"{option('method', asked.method)} has no τ to sweep; use "
            f"{' or '.join(names_where('sparse'))}, or `compare`"
        )
    elif has_tau(sampler):
        taus = default_taus(problem.graph, sampler)
    else:
        raise InputError(
            f"{option('sampler', sampler)} has no τ to sweep; choose another, or use `compare`"
        )
    return {f"τ = {tau:,}": replace(asked, tau=tau) for tau in taus}


def _conclude(bench: Bench, should_stop: Callable[[], bool]) -> Findings:
    from mpigossip.studies.speedup import analyse

    summary, named = analyse(bench, should_stop), {each.settings.tau: each for each in bench.series}
    curves = {
        tau: trace for tau, each in named.items() if (trace := each.median_trace("iteration"))
    }
    study = Study("sweep", summary, curves)
    files = study_files(study, "tau", named) if bench.asked.out else {}
    if bench.asked.plot:
        from mpigossip.results.plots.canvas import plot_files
        from mpigossip.results.plots.sweep import sweep_plots
        from mpigossip.results.reports.study import caption

        middle = bench.series[(len(bench.series) - 1) // 2]
        if traffic := None if bench.world.alone else middle.traffic:
            files["traffic.csv"] = csv_writer(
                {"tau": [middle.settings.tau] * len(traffic["link"]), **traffic}
            )
        files |= plot_files(
            caption(summary), sweep_plots(summary, curves, traffic), bench.asked.plot_format
        )
    return Findings(study, files)
