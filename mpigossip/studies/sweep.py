"""One method over a range of τ: a study that varies τ alone, and asks about the speedup."""

from dataclasses import replace

from mpigossip.methods.registry import spec_for
from mpigossip.network.sampling.taus import default_taus, has_tau, parse_taus
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import plot_names
from mpigossip.options.user_code import UserCode
from mpigossip.problem.files import Writer, csv_writer
from mpigossip.problem.problem import Problem
from mpigossip.results.study import Study
from mpigossip.results.study_summary import Curve, Point
from mpigossip.studies.experiment import Design, Experiment, Findings, StudyCall
from mpigossip.studies.findings import stamped_plots, table_files
from mpigossip.studies.series import Candidate, Series
from mpigossip.support.errors import InputError, option

TRIALS = 10
_FILES = (
    *("sweep.json", "sweep.csv", "trials.csv", "curves.csv", "traffic.csv"),
    *plot_names("speedup", "error", "cost", "traffic"),
)


def prepare(call: StudyCall, trials: int = TRIALS) -> Experiment:
    return Experiment(call, trials, _plan)


def _plan(request: Request, _: Point, problem: Problem) -> list[Series]:
    from mpigossip.engine.checks import resolve

    planned = []
    for tau in _taus(request, problem):
        asked, name = replace(request.settings, tau=tau), f"τ = {tau:,}"
        planned.append(Series(name, name, [Candidate(asked, resolve(asked, problem))]))
    return planned


def _taus(request: Request, problem: Problem) -> list[int]:
    asked, listed = request.settings, request.study.taus
    sampler, spec = asked.sampler or "uniform", spec_for(asked)
    if listed is not None and not isinstance(sampler, UserCode):
        return parse_taus(listed, problem.graph, sampler)
    if spec.takes("tau") and has_tau(sampler):
        return default_taus(problem.graph, sampler)
    without = option("sampler", sampler) if spec.takes("tau") else option("method", asked.method)
    raise InputError(f"{without} has no τ to sweep; choose another, or use `compare`")


def _defaults(experiment: Experiment) -> Keywords:
    taus = [series.settings.tau for series in experiment.series]
    return {} if "tau" in experiment.call.keywords else {"tau": taus}


def _conclude(experiment: Experiment) -> Findings:
    from mpigossip.studies.speedup import analyse

    summary, asked = analyse(experiment, experiment.call.should_stop), experiment.benches[0].asked
    named = {series.settings.tau or 1: series for series in experiment.series}
    curves: dict[str | int, Curve] = {
        tau: curve for tau, series in named.items() if (curve := series.median_curve("iteration"))
    }
    study = Study("sweep", summary, curves)
    if not asked.out:
        return Findings(study)
    starts: dict[str | int, Point] = {tau: {"tau": tau} for tau in named}
    files = table_files(study, {series: starts[tau] for tau, series in named.items()}, starts)
    if not asked.plot:
        return Findings(study, files)
    from mpigossip.results.plots.sweep import sweep_plots

    tau = list(named)[(len(named) - 1) // 2]
    trials = [] if experiment.team.alone else named[tau].trials
    plots: dict[str, Writer] = {}
    if traffic := trials[0].traffic if trials else None:
        plots["traffic.csv"] = csv_writer({"tau": [tau] * len(traffic["link"]), **traffic})
    return Findings(
        study, files, plots | stamped_plots(summary, sweep_plots(summary, curves, traffic), asked)
    )


DESIGN = Design(prepare, _defaults, lambda _: list(_FILES), _conclude)
