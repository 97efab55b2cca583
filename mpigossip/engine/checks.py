"""Resolves a request into a problem and settings that suit it. Rank 0 does so before any work."""

from collections.abc import Collection
from dataclasses import replace

import _mpigossip as core
import numpy as np

from mpigossip.engine.loading import describe_inputs, load_problem, streamed_graph
from mpigossip.engine.units import Units
from mpigossip.methods.base import Spec
from mpigossip.methods.registry import built_in, names_where, spec_for
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.mix import Mix
from mpigossip.network.samplers import choose_tau, run_sampler
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import DEFAULT_MIXING, OPTIONS, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.problem import Problem, default_graph
from mpigossip.problem.streaming import Streaming
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

_COPIES_OF_EDGE_STATE = 4
# The memory that a dual step needs at its peak: for each edge of the graph, and for each sampled
# edge that closes a cycle.
_EDGE_BYTES, _CHORD_BYTES = 24, 300


def problem_to_run(
    request: Request, keywords: Keywords, ranks: int, streaming: Streaming | None
) -> Problem:
    """The problem of a new run. A large lattice's arrays may be streams, made block by block."""
    streamed = streamed_graph(keywords, streaming)
    problem = load_problem(request.inputs, request.settings.seed, ranks, streamed)
    if request.settings.checkpoint:
        usual = {"graph": default_graph(ranks), "values": "index"}
        problem = replace(problem, inputs=usual | describe_inputs(keywords))
    return replace(problem, host_share=streaming.host_share if streaming and streamed else 1)


def resolve(settings: Settings, problem: Problem) -> Settings:
    """Returns the settings with every open choice made, or refuses them if they cannot work."""
    spec = spec_for(settings)
    if settings.sampler == "replay" and problem.replay is not None:
        settings = replace(settings, sampler=None)  # a checkpoint's settings were resolved once
    _require_suitable(settings, spec, problem)
    refuse_unused(settings, problem.given())
    settings = replace(settings, **spec.imposed)  # type: ignore[arg-type]
    if Average in spec.primitives:
        settings = _choose_sampling(settings, problem)
    if Mix in spec.primitives:
        settings = replace(settings, mixing=settings.mixing or DEFAULT_MIXING)
        if settings.mixing != DEFAULT_MIXING:
            problem.mixing(settings.mixing)  # made now, so that a bad one is refused early
    if kind := built_in(settings):
        _require_known_parameters(settings, spec)
        settings = kind.complete(settings, problem)
    _require_room(settings, spec, problem)
    factory = run_sampler(problem, settings)
    if settings.record and settings.iterations and factory:
        from mpigossip.results.folder import require_record_fits

        require_record_fits(settings.iterations, factory().max_edges)
    if problem.replay is not None:
        _check_replay(settings, problem)
    return settings


def _require_suitable(settings: Settings, spec: Spec, problem: Problem) -> None:
    """Refuses a method that cannot work on this kind of problem."""
    method = option("method", settings.method)
    if problem.objective and not spec.takes("objective"):
        raise InputError(
            f"{method} averages, and cannot minimise an {option('objective')}; choose one of "
            f"{', '.join(names_where('optimises'))}"
        )
    if spec.optimises and not problem.objective:
        raise InputError(
            f"{method} minimises an objective, and there is none; give one, as in "
            f"{option('objective', 'logistic')}"
        )
    if settings.batch and problem.objective_code:
        raise InputError(
            f"{option('batch')} draws from the samples of least squares or logistic regression, "
            f"and {problem.objective_code} has none; leave it out"
        )
    for name in ("slow", "fail"):
        if problem.links and not spec.scheduled and getattr(settings, name):
            raise InputError(
                f"{option(name)} acts on a rank, and with {option('links')} rank 0 plays every "
                f"node of {method}; leave one out, and slow a node with {option('compute')}"
            )


def refuse_unused(settings: Settings, inputs: Collection[str]) -> None:
    """Refuses an option that the method has no use for, unless it names what that does anyway.

    `inputs` has the names of the optional inputs that were given, such as "links".
    """
    spec = spec_for(settings)
    if "links" in inputs and settings.checkpoint:
        raise InputError(
            f"a checkpoint cannot hold the clock of {option('links')}; leave out "
            f"{option('checkpoint')}, as the seed can repeat the run"
        )
    for name, value in (vars(settings) | dict.fromkeys(inputs, True)).items():
        harmless: tuple[object, ...] = (None, OPTIONS[name].default, spec.imposed.get(name), {})
        if not spec.takes(name) and value not in harmless:
            shown = option(name) if name in inputs else option(name, value)
            raise InputError(
                f"{shown} makes no sense with {option('method', settings.method)}, which "
                f"{spec.reason}; leave it out, or choose another method"
            )


def _require_known_parameters(settings: Settings, spec: Spec) -> None:
    for name, value in (settings.params or {}).items():
        is_number = isinstance(value, int | float) and np.isfinite(value)
        if name not in spec.parameters or not is_number:
            raise InputError(
                f"{option('params', {name: value})} does not suit {settings.method}; give a number "
                f"for {' or '.join(spec.parameters)}"
            )


def _require_room(settings: Settings, spec: Spec, problem: Problem) -> None:
    """Refuses a run whose state would not fit in this host's memory."""
    graph, edges = problem.graph, len(problem.graph.edges)
    rows = spec.copies * graph.size + _COPIES_OF_EDGE_STATE * edges * len(spec.edge_state)
    needed = 8 * rows * problem.dim
    if spec.dual:
        needed += _EDGE_BYTES * edges + _CHORD_BYTES * max(0, (settings.tau or 0) - graph.size)
    require_memory(
        int(needed * problem.host_share),
        f"{option('method', settings.method)} on {graph.name}, with {problem.dim:,} values a node,",
        "use shorter vectors or a smaller graph",
    )


def _choose_sampling(settings: Settings, problem: Problem) -> Settings:
    """Fills in the sampler, tau, the exchange and the schedule of a method that samples edges."""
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
    """Refuses a replayed schedule that is too short, or that could never meet the tolerance."""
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
    is_connected = not roots.any()
    if is_connected or spec_for(settings).own:  # a user's method may use other edges too
        return
    # A short record may meet a loose tolerance without ever connecting the graph. At best, each
    # node reaches the mean of its own part.
    units = Units(problem)
    _, part = np.unique(roots, return_inverse=True)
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


def claim_folders(settings: Settings, problem: Problem, is_own_checkpoint: bool) -> None:
    """Makes sure, before any work, that the run can write its files and will overwrite none."""
    if settings.out:
        from mpigossip.results.folder import claim_run_folder

        claim_run_folder(settings.out, problem.links is not None)
    if settings.checkpoint:
        from mpigossip.results.checkpoint import claim_checkpoint_folder

        claim_checkpoint_folder(settings.checkpoint, resumed=is_own_checkpoint)
