"""The checks of a run's options against its problem. They run on rank 0, before any work."""

from dataclasses import replace
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.engine.units import Units
from mpigossip.methods.base import Own
from mpigossip.methods.registry import method_for
from mpigossip.network.sampling.samplers import choose_tau, run_sampler
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.problem import COPIES_OF_VALUES, Problem
from mpigossip.results.samples import require_record_fits
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

_COPIES_OF_DUALS = 4


def resolve(settings: Settings, problem: Problem) -> Settings:
    """The settings with every open choice made, if they can work."""
    method = method_for(settings)
    if settings.sampler == "replay" and problem.replay is not None:
        settings = replace(settings, sampler=None)  # as a checkpoint stored it
    refuse_unused(settings, problem.given())
    settings = replace(settings, **method.fixed)
    if "average" in method.primitives:
        settings = _choose_sampling(settings, problem)
    if "mix" in method.primitives:
        settings = replace(settings, mixing=settings.mixing or "metropolis")
        if settings.mixing != "metropolis":
            problem.mixing(settings.mixing)
    settings = method.complete(settings, problem)
    if settings.params and method is not Own:
        _require_known_numbers(settings, method.complete(replace(settings, params=None), problem))
    graph = problem.graph
    rows = COPIES_OF_VALUES * graph.size + _COPIES_OF_DUALS * len(graph.edges) * method.has_duals
    require_memory(
        int(8 * rows * problem.dim * problem.host_share),
        f"{option('method', settings.method)} on {graph.name}, with {problem.dim:,} values a node,",
        "use shorter vectors or a smaller graph",
    )
    factory = run_sampler(problem, settings)
    if settings.record and settings.iterations and factory:
        require_record_fits(settings.iterations, factory().max_edges)
    if problem.replay is not None:
        _check_replay(settings, problem)
    return settings


def refuse_unused(settings: Settings, inputs: dict[str, Any]) -> None:
    """An option that a method has no use for is refused, unless it names what it does anyway."""
    method = method_for(settings)
    for name, value in (vars(settings) | inputs).items():
        harmless: list[Any] = [None, OPTIONS[name].default, method.fixed.get(name), {}]
        if not settings.takes(name) and value not in harmless:
            shown = option(name) if name in inputs else option(name, value)
            raise InputError(
                f"{shown} makes no sense with {option('method', settings.method)}, which "
                f"{method.because}; leave it out, or choose another method"
            )


def _require_known_numbers(settings: Settings, usual: Settings) -> None:
    known = usual.params or {}
    for name, value in (settings.params or {}).items():
        if name not in known or not isinstance(value, int | float) or not np.isfinite(value):
            raise InputError(
                f"{option('params', {name: value})} does not suit {settings.method}; give a number "
                f"for {' or '.join(known)}"
            )


def _choose_sampling(settings: Settings, problem: Problem) -> Settings:
    tau: int | None
    if problem.replay is not None:
        sampler, tau = "replay", int(np.diff(problem.replay[1]).max(initial=0))
        if settings.sampler not in (None, "uniform") or tau > (settings.tau or tau):
            raise InputError(
                f"{option('replay')} fixes the edges, up to {tau} an iteration, and that "
                f"contradicts the {option('sampler')}, {option('tau')} or pairwise "
                f"{option('method')} given; leave one out"
            )
    elif isinstance(settings.sampler, UserCode):
        sampler, tau = settings.sampler, None
        if settings.tau is not None:
            raise InputError(
                f"the sampler {sampler} chooses its own number of edges, so "
                f"{option('tau', settings.tau)} has no meaning; leave it out"
            )
    else:
        sampler = settings.sampler or "uniform"
        tau = choose_tau(problem.graph, sampler, settings.tau)
    return replace(
        settings,
        sampler=sampler,
        tau=tau,
        exchange=settings.exchange or "subcomm",
        schedule=settings.schedule or "coordinator",
    )


def _check_replay(settings: Settings, problem: Problem) -> None:
    assert problem.replay is not None
    graph, (ids, offsets) = problem.graph, problem.replay
    if settings.iterations is not None:
        if settings.iterations >= len(offsets):
            raise InputError(
                f"{option('iterations', settings.iterations)} is more than the {len(offsets) - 1} "
                f"that the {option('replay')} schedule holds; lower it"
            )
        return
    roots = core.component_roots(graph.size, graph.edges[np.unique(ids)])
    if not roots.any() or method_for(settings) is Own:  # which may also mix
        return
    # A short record may meet a loose tolerance without ever connecting the graph.
    units, part = Units(problem), np.unique(roots, return_inverse=True)[1]
    weights = np.ones(graph.size) if units.weights is None else units.weights
    sums = np.zeros((part.max() + 1, problem.dim))
    np.add.at(sums, part, weights[:, None] * units.enter(problem.initial))
    at_best = (sums / np.bincount(part, weights)[:, None])[part] - units.reference.targets
    if np.linalg.norm(at_best) > settings.tol * units.reference.initial_error:
        raise InputError(
            f"the {option('replay')} schedule cannot connect {graph.name}: all its edges together "
            f"leave {len(sums):,} parts that could never agree; add edges that join them, or give "
            f"{option('iterations', len(offsets) - 1)} to run it as it is"
        )


def claim_folders(settings: Settings, new_checkpoint_folder: bool) -> None:
    if settings.out:
        from mpigossip.results.folder import claim_run_folder

        claim_run_folder(settings.out)
    if settings.checkpoint:
        from mpigossip.results.checkpoint import claim_checkpoint_folder

        claim_checkpoint_folder(settings.checkpoint, resumed=not new_checkpoint_folder)
