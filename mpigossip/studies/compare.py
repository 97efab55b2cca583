"""Rival methods on one problem, or on each point of a study that varies it."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

from mpigossip.engine.own_code import own_parameters
from mpigossip.methods.contenders import Contender, lineup, refuse_unused, usual_methods
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.options.request import Request, require_drop
from mpigossip.options.rows import Keywords
from mpigossip.options.table import EXCHANGES, OPTIONS, Settings, plot_names
from mpigossip.problem.files import csv_writer
from mpigossip.problem.problem import Problem
from mpigossip.results.study import Study
from mpigossip.results.study_summary import Cheapest, Curve, Point, StudyRow, curve_key, name_point
from mpigossip.results.tables import columns_of
from mpigossip.studies.experiment import Design, Experiment, Findings, StudyCall
from mpigossip.studies.findings import describe, stamped_plots, table_files
from mpigossip.studies.points import combinations, of_the_methods
from mpigossip.studies.series import Candidate, Series
from mpigossip.studies.tuning import keys_at_an_end
from mpigossip.support.errors import Caution, InputError, option

REPEATS = 5
# The settings in a row, before and after its figures. Scripts may rely on the CSV's order.
_FIRST_COLUMNS = ("method", "tau", "sampler", "drop", "momentum", "exchange", "schedule")
_LAST_COLUMNS = ("mixing", "compress", "params", "ignores_graph")


def _prepare(call: StudyCall) -> Experiment:
    return Experiment(call, REPEATS, partial(_plan, call))


def _plan(call: StudyCall, request: Request, point: Point, problem: Problem) -> list[Series]:
    study, varied = request.study, of_the_methods(point, call.keywords)
    tune, alone = study.tune or {}, call.world.alone or study.spread
    listed = usual_methods(problem.given()) if study.methods is None else study.methods
    # A batch in a method's brackets is that method's choice. Failing links never are.
    shared = {**vars(request.settings), **varied}
    conditions = [
        name
        for name, row in OPTIONS.items()
        if name in OUTAGES or (row.condition and shared[name] != row.default)
    ]
    lists, keys = (study.vary or {}) | tune, [*varied, *tune]
    parameters_of = partial(own_parameters, given=call.keywords)
    planned, taken = [], set()
    for contender in lineup(listed, request.settings, call.keywords, keys):
        open_keys = [key for key in keys if contender.leaves_open(key, lists, parameters_of)]
        taken.update(open_keys)
        grid = combinations({key: tune[key] for key in tune if key in open_keys})
        values = {key: varied[key] for key in varied if key in open_keys}
        # A τ or a matrix may suit one graph and not another, and one key's value not another's.
        lenient = bool(study.vary) or len(grid[0]) > 1
        candidates = _candidates(contender, values, grid, problem, lenient)
        for suffix, way in _ways(candidates[0], alone):
            each, label = [candidate.changed(way) for candidate in candidates], contender.label
            planned.append(Series(label + suffix, label, each, point, conditions))
    refuse_unused([(each.label, each.candidates[0].asked) for each in planned], request.settings)
    every = [candidate.asked for each in planned for candidate in each.candidates]
    if "drop" not in keys and not any(each.drop for each in every):
        require_drop(max(each.drop_length for each in every))
    for key in sorted(set(keys) - taken):
        blank = f", or write {{{key}}} in {option('graph')} or {option('links')}" * (key in varied)
        raise InputError(
            f"none of the methods takes {key}, or each has its own; name an option or a "
            f"parameter that one takes{blank}"
        )
    return planned


def _candidates(
    contender: Contender, varied: Point, grid: list[Point], problem: Problem, lenient: bool
) -> list[Candidate]:
    """If `lenient`, a tuned value that is refused is left out, so long as another is not."""
    from mpigossip.engine.checks import resolve

    candidates, refusals = list[Candidate](), []
    for tuned in grid:
        try:
            asked = contender.settings(varied | tuned)
            taken = {key: value for key, value in tuned.items() if _has(asked, key, value)}
            if all(taken != candidate.tuned for candidate in candidates):
                candidates.append(Candidate(asked, resolve(asked, problem), taken))
        except InputError as error:
            refusals.append(error)
    if refusals and not (lenient and candidates):
        raise refusals[0]
    problem.notes.extend(Caution(f"the tuning leaves out a value, as {why}") for why in refusals)
    return candidates


def _has(settings: Settings, key: str, value: object) -> bool:
    """A method may take one tuned key only with some values of another."""
    if key in OPTIONS:
        return bool(getattr(settings, key) != OPTIONS[key].default or value == OPTIONS[key].default)
    return key in (settings.params or ())


def _ways(candidate: Candidate, alone: bool) -> Iterator[tuple[str, Keywords]]:
    """The exchanges and schedules of a method that samples edges, with the ends of their names."""
    asked = candidate.asked
    if (
        not candidate.settings.sampler
        or "exchange" in candidate.tuned
        or not spec_for(asked).takes("exchange")
    ):
        yield "", {}
        return
    for exchange in [asked.exchange] if asked.exchange else EXCHANGES:
        yield f"/{exchange}", {"exchange": exchange}
    if not (asked.exchange or asked.schedule or alone):  # the way with the least bookkeeping
        yield "/p2p/seeded", {"exchange": "p2p", "schedule": "seeded"}


def _defaults(experiment: Experiment) -> Keywords:
    listed = experiment.benches[0].request.study.methods
    return {
        "methods": listed or usual_methods(experiment.benches[0].problem.given()),
        "by": experiment.by if experiment.options.tune else experiment.options.by,
    }


def _names(experiment: Experiment) -> list[str]:
    curves = [f"error_{x}" for x in ("seconds", "bytes", "model_seconds")]
    keys = experiment.options.vary or ()
    scalings = [f"{y}_by_{x}" for x in keys for y in ("iterations", experiment.by)]
    tables = ["compare.json", "compare.csv", "trials.csv", "curves.csv", "tuning.csv"]
    return [*tables, *plot_names(*curves, *scalings)]


def _conclude(experiment: Experiment) -> Findings:
    every, summary = experiment.series, describe(experiment)
    at_points = [[each for each in every if each.point == point] for point in experiment.points]
    rows = {each: _row(each, rivals, experiment) for rivals in at_points for each in rivals}
    warnings = list(_tuning_warnings(rows))
    experiment.announce(*warnings)
    summary["notes"] += map(str, warnings)
    summary["rows"] = list(rows.values())

    def winners(on_graph: bool) -> Cheapest | list[Cheapest]:
        from mpigossip.studies.verdicts import cheapest

        found = []
        for rivals in at_points:
            all_fixed = all(each.settings.iterations is not None for each in rivals)
            fair = [each for each in rivals if _may_win(each, rows[each], all_fixed, on_graph)]
            point, least = rivals[0].point, cheapest({each.name: each for each in fair}, summary)
            found.append(cast(Cheapest, {**point, "point": point, **least}) if point else least)
        return found if summary["varied"] else found[0]

    summary["cheapest"], summary["cheapest_on_graph"] = winners(False), winners(True)
    middle_by = (
        "iteration" if experiment.team.alone or summary["by"] == "model_seconds" else "seconds"
    )
    curves, starts = dict[str | int, Curve](), dict[str | int, Point]()
    for each in every:
        if curve := each.median_curve(middle_by):
            key = curve_key(each.name, each.point)
            curves[key] = curve
            starts[key] = {"name": each.name, **each.point} | ({"curve": key} if each.point else {})
    study, asked = Study("compare", summary, curves), experiment.benches[0].asked
    if not asked.out:
        return Findings(study)
    from mpigossip.results.plots.compare import compare_plots

    files = {"tuning.csv": csv_writer(columns_of(experiment.heats))} if experiment.heats else {}
    files |= table_files(study, {each: {"name": each.name, **each.point} for each in every}, starts)
    return Findings(study, files, stamped_plots(summary, compare_plots(summary, curves), asked))


def _row(series: Series, rivals: Sequence[Series], experiment: Experiment) -> StudyRow:
    used, chosen = series.used, series.candidates[series.chosen].tuned if series.trials else {}
    taken = [name for name in series.conditions if any(_took(each, name) for each in rivals)]
    spared = [name for name in taken if not _took(series, name)]
    row = {
        "name": series.name,
        **series.point,
        **{key: used.get(key) for key in _FIRST_COLUMNS},
        **series.figures(),
        "cost": series.mean_cost(),
        "label": series.label,
        **{key: used.get(key) for key in _LAST_COLUMNS},
        **series.further_figures(experiment.measures),
        "asynchronous": not spec_for(series.settings).scheduled,
        **{key: used.get(key) for key in ("repeatable", "allreduce", "shortfall")},
        "ran_without": [name for name in spared if name != "drop_length" or "drop" not in spared],
        **series.point,
    }
    if tune := experiment.options.tune:
        ends = keys_at_an_end(chosen, series.candidates) if series.complete else []
        row |= {key: chosen.get(key) for key in tune if key not in row}
        row |= {"tuned": chosen, "tuned_at_end": ends}
    return cast(StudyRow, row)


def _took(series: Series, condition: str) -> bool:
    return series.used.get(condition) not in (None, OPTIONS[condition].default)


def _may_win(series: Series, row: StudyRow, all_fixed: bool, on_graph: bool) -> bool:
    """A fixed number of iterations is cheap, so beside runs to `tol` it must get there too."""
    fixed = series.settings.iterations is not None and not all_fixed
    short = fixed and series.sample("relative_error").max(initial=0) > series.settings.tol
    return not (row["ran_without"] or short or (on_graph and row["ignores_graph"]))


def _tuning_warnings(rows: dict[Series, StudyRow]) -> Iterator[Caution]:
    ends: dict[tuple[str, str, object], dict[str, None]] = {}
    for series, row in rows.items():
        for key in row.get("tuned_at_end", ()):
            ends.setdefault((series.label, key, row["tuned"][key]), {})[
                name_point(series.point)
            ] = None
    for (label, key, value), points in ends.items():
        where = f" (at {'; '.join(points)})" * any(points)
        yield Caution(
            f"the best {key} of {label} is {value}, at an end of its list{where}; a better one may "
            "lie beyond"
        )


DESIGN = Design(_prepare, _defaults, _names, _conclude)
