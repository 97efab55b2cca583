"""From the options of a run to its objective."""

import os

import numpy as np

from mpigossip.inputs.source import reading
from mpigossip.options.table import Inputs
from mpigossip.problem.objectives.objective import Objective
from mpigossip.problem.objectives.regression import REGRESSIONS
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option, users_code
from mpigossip.support.memory import require_memory

_SYNTHETIC_STREAM = 25  # keeps the synthetic samples apart from what else the seed draws
_SAMPLES_PER_NODE, _FEWEST_SAMPLES, _UNKNOWNS = 20, 200, 10


def load_objective(options: Inputs, nodes: int, seed: int) -> Objective:
    """Makes the objective that the options give: by name, as an Objective, or as its subclass."""
    name = options.objective
    if not isinstance(name, str):
        return _given_objective(options)
    if name not in REGRESSIONS:
        raise InputError(
            f"{option('objective')} cannot be {name!r}; choose from {', '.join(REGRESSIONS)}, or "
            "give your own as FILE.py:NAME"
        )
    kind, notes = REGRESSIONS[name], list[str]()
    if options.data is None:
        _refuse(options, "label", f"names a column of {option('data')}, and there is none")
        features, labels = _synthetic(kind.has_classes, nodes, options.dim or _UNKNOWNS, seed)
    else:
        from mpigossip.inputs.samples import read_samples

        _refuse(options, "dim", f"sizes a synthetic problem, and {option('data')} gives a real one")
        with reading(options.data, "data", notes, encoding=options.encoding) as source:
            label = None if options.label is None else str(options.label)
            features, labels = read_samples(source, label, has_classes=kind.has_classes)
    split = "even" if options.split is None else options.split
    if isinstance(split, os.PathLike) or (isinstance(split, str) and _names_file(split)):
        from mpigossip.inputs.samples import read_split

        with reading(split, "split", notes, encoding=options.encoding) as source:
            split = read_split(source)
    objective = kind(features, labels, options.l2 or 0, split, options.intercept)
    objective.notes = notes
    sizes = objective.column_norms
    if not objective.is_sparse and sizes.max() > 100 * sizes[sizes > 0].min(initial=np.inf):
        notes.append(
            "the features' sizes differ over 100-fold, which slows every method; standardise them"
        )
    return objective


def _names_file(split: str) -> bool:
    is_rule = split in ("even", "sorted") or split.startswith("dirichlet:")
    return not is_rule and ("." in split or os.path.exists(split))


def _refuse(options: Inputs, name: str, reason: str) -> None:
    """Refuses the option `name` for this reason, if it was given."""
    value = getattr(options, name)
    if value is not None and value is not False:
        raise InputError(f"{option(name)} {reason}; leave it out")


def _given_objective(options: Inputs) -> Objective:
    objective = options.objective
    if isinstance(objective, type) and issubclass(objective, Objective):
        with users_code(0):
            objective = objective()
    if not isinstance(objective, Objective):
        name = getattr(objective, "__name__", type(objective).__name__)
        raise InputError(
            f"{option('objective')} takes a name, a LeastSquares, a Logistic or a subclass of "
            f"mpigossip.Objective, and not {name}"
        )
    reason = f"describes an objective given by name, and {type(objective).__name__} is made already"
    for name in ("data", "label", "l2", "split", "intercept", "dim"):
        _refuse(options, name, reason)
    return objective


def _synthetic(has_classes: bool, nodes: int, dim: int, seed: int) -> tuple[Floats, Array]:
    """Normal features, and noisy labels from a random linear model."""
    samples = max(_SAMPLES_PER_NODE * nodes, _FEWEST_SAMPLES)
    what = f"{samples:,} synthetic samples of {dim:,} features"
    require_memory(4 * 8 * samples * dim, what, f"lower {option('dim')}")
    random = np.random.default_rng([seed, _SYNTHETIC_STREAM])
    truth = random.standard_normal(dim) / np.sqrt(dim)
    features = random.standard_normal((samples, dim))
    # einsum sums in one order, where BLAS's depends on its threads.
    predictions = np.einsum("ij,j->i", features, truth)
    if has_classes:
        return features, predictions + random.logistic(size=samples) > 0
    return features, predictions + 0.1 * random.standard_normal(samples)
