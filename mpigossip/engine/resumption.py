"""Which options a resumed run takes from its checkpoint, and which it may change."""

import math
import os
from dataclasses import replace
from typing import Any

from mpigossip.engine.loading import describe_inputs, open_objective, streamed_graph
from mpigossip.methods.base import Method
from mpigossip.options.checks import OBJECTIVE_CURVES, folder_name
from mpigossip.options.rows import Keywords
from mpigossip.options.table import AN_OBJECT, INPUTS, OPTIONS, Inputs, Settings
from mpigossip.options.user_code import UserCode, kept_arguments, name_or_code, plain_only
from mpigossip.problem.problem import Problem
from mpigossip.problem.streaming import Streaming
from mpigossip.results.checkpoint import Checkpoint, read_checkpoint
from mpigossip.results.folder import NAMES, clear_unfinished
from mpigossip.support.errors import InputError, option


def reopen(
    folder: Any, options: Keywords, streaming: Streaming | None
) -> tuple[Checkpoint, Settings]:
    """On rank 0. Reads a checkpoint, and joins its settings with the `options` given now."""
    folder = folder_name("resume", folder)
    given = {name: value for name, value in options.items() if value is not None}
    checkpoint = read_checkpoint(
        folder, (lambda old: streamed_graph({**old, **given}, streaming)) if streaming else None
    )
    if unknown := given.keys() - OPTIONS.keys():
        raise InputError(f"there is no option {min(unknown)!r}; resume takes those of run")
    _require_own_code(checkpoint, given)
    _require_same_problem(checkpoint, given)
    given.pop("params", None)  # that check has found them among the stored ones

    stored = dict(checkpoint.settings.select("stored"))
    # An object takes no `params`. It needs none if it already has the stored ones as attributes.
    method = given.get("method")
    if isinstance(method, Method) and plain_only(kept_arguments(method)) == stored["params"]:
        stored["params"] = None
    notes = [f"resuming at iteration {checkpoint.iteration:,}"]
    stored |= _lifted_limits(checkpoint, given, notes)
    stored |= _output_options(checkpoint.settings, folder, given, notes)
    settings = Settings.of(stored | {"checkpoint": folder} | given)
    _require_end_ahead(checkpoint, settings)

    # A checkpoint holds no code, so a metric that is not given again goes on as NaN.
    earlier = [name for row in checkpoint.observations[-1:] for name in row]
    lacking = (name for name in earlier if name not in ("iteration", *OBJECTIVE_CURVES))
    metrics = dict.fromkeys(lacking, lambda _: math.nan)
    metrics |= OPTIONS["metrics"].kind.check("metrics", given.get("metrics", {}))
    share = streaming.host_share if streaming and checkpoint.problem.graph.is_streamed else 1
    problem = replace(_with_stored_objective(checkpoint, given), notes=notes, host_share=share)
    return replace(checkpoint, problem=replace(problem, metrics=metrics)), settings


def _lifted_limits(checkpoint: Checkpoint, given: Keywords, notes: list[str]) -> Keywords:
    """Clears the stored limits on the iterations that a new one replaces, or that are reached."""
    if "iterations" in given or "max_iterations" in given:
        return {"iterations": None, "max_iterations": None}
    if checkpoint.settings.max_iterations == checkpoint.iteration:
        notes.append(
            f"the run had reached its {option('max_iterations')}, and now goes on without that "
            "limit"
        )
        return {"max_iterations": None}
    if "tol" in given and checkpoint.settings.iterations == checkpoint.iteration:
        return {"iterations": None}
    return {}


def _output_options(stored: Settings, folder: str, given: Keywords, notes: list[str]) -> Keywords:
    """Where the results go, unless `out` is given again. A finished result is never replaced."""
    out = _follow_move(stored, folder)
    if not out or ("out" in given and folder_name("out", given["out"]) != out):
        return {}
    if clear_unfinished(out, stored):
        notes.append(f"the run had not finished writing {out}, so its files are written again")
    if "out" in given:
        return {}
    if any(os.path.lexists(f"{out}/{name}") for name in NAMES):
        notes.append(
            f"{out} already holds a result, and is left as it is; give {option('out')} for files"
        )
        return {"out": None, "record": False, "plot": False}
    notes.append(f"the results go to {out}")
    return {"out": out}


def _require_end_ahead(checkpoint: Checkpoint, settings: Settings) -> None:
    """Refuses settings under which the run should have ended before the checkpoint."""
    for name in ("iterations", "max_iterations"):
        limit = getattr(settings, name)
        if limit is not None and limit < checkpoint.iteration:
            raise InputError(
                f"{option(name, limit)} is behind the checkpoint, which is at iteration "
                f"{checkpoint.iteration}; raise it"
            )
    if settings.iterations is None and checkpoint.monitor["lowest_earlier"] <= settings.tol:
        raise InputError(
            f"the checkpoint's run met {option('tol', settings.tol)} before its last iteration, so "
            f"the first to meet it is lost; give a smaller {option('tol')}, or start again"
        )


def _with_stored_objective(checkpoint: Checkpoint, given: Keywords) -> Problem:
    """An objective that is given again must be the same. A user's own must be given."""
    problem, seed = checkpoint.problem, checkpoint.settings.seed
    if not checkpoint.objective:
        return problem
    from mpigossip.problem.objectives.partitioned_objective import restore

    nodes, objective, code = problem.graph.size, None, None
    if not isinstance(name := given.get("objective", ""), str) or ":" in name:
        objective, code = open_objective(Inputs(objective=name), nodes, seed)
    restored = restore(checkpoint.objective, nodes, seed, objective)
    return replace(problem, objective=restored, objective_code=code)


def _follow_move(settings: Settings, folder: str) -> str | None:
    """Where the stored `out` is now: if its parent is gone, it has moved with the checkpoint."""
    if not (settings.out and settings.checkpoint) or os.path.isdir(os.path.dirname(settings.out)):
        return settings.out
    return os.path.normpath(
        os.path.join(folder, os.path.relpath(settings.out, settings.checkpoint))
    )


def _require_own_code(checkpoint: Checkpoint, given: Keywords) -> None:
    """A user's method or sampler must be given again, since a checkpoint holds no code."""
    for name, spec in checkpoint.own_code.items():
        if name not in given:
            label = getattr(checkpoint.settings, name)
            raise InputError(
                f"the checkpoint's run used your own {name} {label}, and a checkpoint never loads "
                f"code; give {option(name, spec or f'FILE.py:{label}')} again"
            )


def _require_same_problem(checkpoint: Checkpoint, given: Keywords) -> None:
    """Options that fix the iterates may be repeated, as a requeued script does, but not changed."""
    before = {**checkpoint.settings.select("fixed"), **checkpoint.problem.inputs}
    now = _as_stored(checkpoint, given, before)
    for name in OPTIONS:
        if name not in now:
            continue
        named, digest = option(name, now[name]), f"{name}.sha256"
        if now[name] == AN_OBJECT:
            fault = f"{named} cannot be compared with the checkpoint's"
        elif digest in now and digest in before:
            if now[digest] == before[digest]:
                continue
            fault = f"{named} differs in content from {before[name]} as the checkpoint read it"
        elif now[name] == before.get(name):
            continue
        else:
            had = f"no {option(name)}" if before.get(name) is None else option(name, before[name])
            fault = f"{named} contradicts the checkpoint, whose run had {had}"
        cure = "give that" if name in checkpoint.own_code else "leave it out, as a resume has it"
        raise InputError(f"{fault}; {cure}")


def _as_stored(checkpoint: Checkpoint, given: Keywords, before: Keywords) -> Keywords:
    """The given options that fix the iterates, in the form of the checkpoint's own, `before`."""
    # The inputs are compared by their descriptions. A replayed schedule sets tau and the sampler
    # itself, and checks any that are given.
    replaced = (*INPUTS, *(() if checkpoint.problem.replay is None else ("tau", "sampler")))
    now: dict[str, Any] = describe_inputs(given)
    if checkpoint.objective and AN_OBJECT in (now.get("objective"), before["objective"]):
        now.pop("objective", None)  # it is compared by its content, when it is restored
    for name, value in given.items():
        if OPTIONS[name].fixed and name not in replaced:
            now[name] = OPTIONS[name].kind.check(name, value)
    for name in now.keys() & {"method", "sampler"}:
        now[name] = code = name_or_code(name, now[name], given)
        # A user's class may have the name of a built-in method, and is still another method.
        if isinstance(code, UserCode) != (name in checkpoint.own_code) and code == before[name]:
            now[name] = f"another {code}"
    if "params" in now:
        now["params"] = (before["params"] or {}) | now["params"] or None
    return now
