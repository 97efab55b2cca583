"""Finds the functions of the MPI library that mpi4py loaded, so that the core can call them.

The core links to no library, which lets one wheel serve them all. If a function is not found, or
the environment has MPIGOSSIP_DIRECT=0, the core calls mpi4py's methods instead.
"""

import ctypes
import os
from contextlib import suppress
from typing import Any

_FUNCTIONS = ("Sendrecv", "Irecv", "Isend", "Waitall", "Allreduce")
_CONSTANTS = ("BYTE", "FLOAT", "DOUBLE", "SUM")


def _address(mpi: Any, name: str) -> int | None:
    # In the dynamic linker's order, so that a profiler in LD_PRELOAD still sees every call.
    for scope in (None, mpi.__file__):
        with suppress(OSError, AttributeError):
            return ctypes.cast(ctypes.CDLL(scope)[name], ctypes.c_void_p).value
    return None


def find_symbols(mpi: Any) -> dict[str, Any] | None:
    """The fields of the core's `Symbols`, or None if the calls must go through mpi4py."""
    if os.environ.get("MPIGOSSIP_DIRECT") == "0" or not hasattr(mpi, "_sizeof"):
        return None
    functions = {name: _address(mpi, f"MPI_{name}") for name in _FUNCTIONS}
    sizes = {mpi._sizeof(kind) for kind in (mpi.Comm, mpi.Datatype, mpi.Op, mpi.Request)}
    if not all(functions.values()) or len(sizes) > 1:
        return None
    return {
        **functions,
        **{name: getattr(mpi, name).handle for name in _CONSTANTS},
        "IN_PLACE": ctypes.c_size_t(int(mpi.IN_PLACE)).value,
        "int_handles": sizes == {4},
        "status_size": mpi._sizeof(mpi.Status),
    }
