"""Makes a user's method, sampler or objective on every rank.

The user gave either an object, or a name such as FILE.py:NAME. A function here that takes a `World`
is collective. `given` always holds the options that this rank was called with.
"""

import importlib
import inspect
import linecache
import os
import pickle
import sys
import types
from collections.abc import Callable
from functools import cache
from typing import Any

from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.methods.base import Method
from mpigossip.options.checks import Parameters
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode, arguments_of, first_difference, importing
from mpigossip.support.errors import InputError, option, users_code


def own_method(world: World, settings: Settings, given: Keywords) -> Method:
    """This rank's object of the user's method. A class is called with the `params`."""
    code, params = settings.method, settings.params or {}
    assert isinstance(code, UserCode)
    found = _find(world, "method", code, given)
    kind = found if isinstance(found, type) else type(found)
    if not issubclass(kind, Method) or kind.step is Method.step:
        raise InputError(
            f"{code} is no method; make it a subclass of mpigossip.Method, with a "
            "step(self, state, network)"
        )
    if isinstance(found, Method):
        if params and code.instance_params is None:
            raise InputError(f"{code} is an object, so it takes no parameters; name its class")
        _require_alike(world, code, found)
        return found
    _require_parameters(code, kind, params)
    with users_code(world.rank):
        return construct(kind, params)


def construct(kind: Callable[..., Method], params: Keywords) -> Method:
    """Not collective. A file holds a tuple as a list, so a tuple as the default restores it."""
    arguments = dict(params)
    for name, parameter in inspect.signature(kind).parameters.items():
        if isinstance(parameter.default, tuple) and isinstance(params.get(name), list):
            arguments[name] = tuple(params[name])
    return kind(**arguments)


def _require_alike(world: World, name: str, method: Method) -> None:
    """The result names rank 0's parameters, so they must be those of every rank."""
    first, *others = world.collect_everywhere(arguments_of(method))
    for rank, theirs in enumerate(others, 1):
        if key := first_difference(first, theirs):
            fault = (
                f"{name} has {key}={first.get(key)!r} on rank 0, and {theirs.get(key)!r} on rank "
                f"{rank}; make it alike on every rank, and let it pick a node's own part by "
                "network.nodes"
            )
            raise_on_every_rank(InputError(fault))


def own_parameters(code: UserCode, given: Keywords) -> tuple[str, ...]:
    """The names that `params` can set. An object that is already made has none."""
    found = imported("method", code, 0) if code.spec else code.find_in(given)
    return tuple(inspect.signature(found).parameters) if isinstance(found, type) else ()


def own_objective(world: World, code: UserCode, given: Keywords) -> Any:
    found = _find(world, "objective", code, given)
    with users_code(world.rank):
        return found() if isinstance(found, type) else found


def _require_parameters(name: str, kind: type, params: Parameters) -> None:
    signature = inspect.signature(kind)
    try:
        signature.bind(**params)
    except TypeError as error:
        names = ", ".join(signature.parameters) or "none"
        raise InputError(
            f"{name} cannot be made with these parameters ({error}); with {option('params')}, it "
            f"takes {names}"
        ) from None


def own_sampler(world: World, code: UserCode, given: Keywords) -> Callable[..., Any]:
    found: Callable[..., Any] = _find(world, "sampler", code, given)
    try:
        inspect.signature(found).bind("edges", "rng", "iteration")
    except TypeError:
        raise InputError(f"{code} is no sampler; give a function (edges, rng, iteration)") from None
    except ValueError:  # a compiled function may have no signature to check
        pass
    return found


def _find(world: World, name: str, code: UserCode, given: Keywords) -> Any:
    """The object that the option `name` stands for."""
    if code.spec is None:
        return _from_options(world, name, code, given)
    return imported(name, code, world.rank)


def imported(name: str, code: UserCode, rank: int) -> Any:
    """Imports what FILE.py:NAME or module:NAME stands for, as the value of the option `name`."""
    origin = str(code.spec).rpartition(":")[0]
    with users_code(rank), importing():
        module = _import(origin, code.source)
    if not hasattr(module, code):
        raise InputError(f"{origin} has no {code}; check the name in {option(name, code.spec)}")
    return getattr(module, code)


def _from_options(world: World, name: str, code: UserCode, given: Keywords) -> Any:
    """A rank uses the object that it was given. One that was given none gets rank 0's."""
    found = code.find_in(given)
    if all(world.collect_everywhere(found is not None)):
        return found
    try:
        sent = pickle.dumps(found) if world.is_root else None
    except Exception:  # a local class, a lambda, or an attribute that cannot be sent
        sent = b""
    sent = world.share(sent)
    try:
        found = pickle.loads(sent) if found is None else found
    except Exception:
        found = None
    if not all(world.collect_everywhere(found is not None)):
        cure = f"give {option(name)} on every rank"
        raise_on_every_rank(InputError(f"{code} cannot be sent from rank 0 to the others; {cure}"))
    return found


@cache
def _import(origin: str, source: bytes | None) -> types.ModuleType:
    """Imports a user's module, once.

    `source` is the file as rank 0 read it, since other hosts may not have it. Without one, `origin`
    is the name of an installed module.
    """
    if source is None:
        try:
            return importlib.import_module(origin)
        except (ModuleNotFoundError, TypeError) as error:
            # If what is missing is something that the module imports, that is the user's error.
            if not f"{origin}.".startswith(f"{getattr(error, 'name', origin)}."):
                raise
            raise InputError(
                f"there is no module {origin}; install it, or name a .py file"
            ) from None
    path = origin if origin.endswith(".py") or os.sep in origin else f"{origin}.py"
    module = types.ModuleType(f"mpigossip_own_{len(sys.modules)}")
    module.__file__ = path = os.path.abspath(os.path.expanduser(path))
    sys.modules[module.__name__] = module
    # Tracebacks then show the file's lines, on hosts that do not have it too.
    lines = source.decode(errors="replace").splitlines(keepends=True)
    linecache.cache[path] = len(source), None, lines, path
    sys.path.append(os.path.dirname(path))  # for the modules beside it
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module
