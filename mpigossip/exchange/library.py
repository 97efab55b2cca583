"""Finds the MPI library, starts it, and checks it against the launcher of this process."""

import ctypes
import os
import signal
import sys
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from mpigossip.support.errors import InputError

HOW_TO_GET_MPI = (
    'install one with `pip install ".[mpich]"` in the checkout, or load your site\'s MPI module'
)


class Launcher(NamedTuple):
    """The program that started this process, and the place that it gave it in the job."""

    name: str
    rank: int
    size: int


# Each launcher's name, and the environment variables in which it gives the rank and the size.
_SRUN = ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
_MPIEXECS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's mpiexec, or srun --mpi=pmi2)", "PMI_RANK", "PMI_SIZE"),
)
# Bytes in one call: well inside MPI's 32-bit counts, and a multiple of every item's size.
LARGEST_MESSAGE = 2**30
THREAD_LEVELS = ("single", "funneled", "serialized", "multiple")
MONITORING = "OMPI_MCA_pml_monitoring_enable"
TRANSPORTS = "OMPI_MCA_pml"  # the components that Open MPI may use, or after a ^ may not


def find_launcher() -> Launcher | None:
    """The launcher that started this process, as its environment variables tell."""
    # Launchers inherit each other's variables, so the innermost one must be asked first.
    if os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        candidates = [_SRUN, *_MPIEXECS]
    else:
        candidates = [*_MPIEXECS] if _typed_in_slurm_shell() else [*_MPIEXECS, _SRUN]
    for name, *variables in candidates:
        rank, size = (os.environ.get(variable, "") for variable in variables)
        if size.isdecimal():
            return Launcher(name, int(rank) if rank.isdecimal() else 0, int(size))
    return None


def _typed_in_slurm_shell() -> bool:
    """Whether Slurm's variables describe the shell of `srun --pty`, and not this process."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    # An srun that is typed in that shell inherits SLURM_PTY_PORT, but its tasks have no terminal.
    try:
        with open(f"/proc/{os.environ['SLURM_TASK_PID']}/stat", "rb") as file:
            # The fifth field after the command's name is the terminal, or 0 for none.
            terminal = file.read().rpartition(b")")[2].split()[4]
    except (KeyError, OSError):
        return True
    return terminal != b"0"


def request_monitoring() -> None:
    """Turns Open MPI's counters on, unless MPI has started and it is too late."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized():
        os.environ[MONITORING] = "1"
        # With the counters on, Open MPI 5.0 crashes when it frees a communicator that has used
        # its two-level collectives, as it does on several hosts with several ranks each.
        os.environ.update(OMPI_MCA_coll_han_priority="0")
        if transports_omit_monitoring() and not os.environ[TRANSPORTS].startswith("^"):
            os.environ[TRANSPORTS] += ",monitoring"


def transports_omit_monitoring() -> bool:
    """Open MPI's monitoring is one of its transports, which wraps the one that really sends."""
    listed = os.environ.get(TRANSPORTS, "")
    is_named = "monitoring" in listed.lstrip("^").split(",")
    return is_named if listed.startswith("^") else bool(listed) and not is_named


@cache
def load_mpi() -> Any:
    """mpi4py's MPI module, or None where there is no library for it to load."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def native_library() -> ctypes.CDLL:
    """The C symbols of the library that mpi4py has loaded."""
    return ctypes.CDLL(load_mpi().__file__)


def find_symbols(mpi: Any) -> dict[str, Any] | None:
    """The library's functions and constants, as the fields of the core's `Symbols`.

    The core links to no library, which lets one wheel serve them all, so it calls them by address.
    If this gives None, as it does under MPIGOSSIP_DIRECT=0, it calls mpi4py's methods instead.
    """
    if os.environ.get("MPIGOSSIP_DIRECT") == "0" or not hasattr(mpi, "_sizeof"):
        return None
    names = "Sendrecv", "Irecv", "Isend", "Waitall", "Allreduce"
    functions = {name: _address(mpi, f"MPI_{name}") for name in names}
    sizes = {mpi._sizeof(kind) for kind in (mpi.Comm, mpi.Datatype, mpi.Op, mpi.Request)}
    if not all(functions.values()) or len(sizes) > 1:
        return None
    return {
        **functions,
        **{name: getattr(mpi, name).handle for name in ("BYTE", "FLOAT", "DOUBLE", "SUM")},
        "IN_PLACE": ctypes.c_size_t(int(mpi.IN_PLACE)).value,
        "int_handles": sizes == {4},
        "status_size": mpi._sizeof(mpi.Status),
    }


def _address(mpi: Any, name: str) -> int | None:
    """The address of the library's C function of this name, or None if it is not found."""
    # In the dynamic linker's order, so that a profiler in LD_PRELOAD still sees every call.
    for scope in (None, mpi.__file__):
        with suppress(OSError, AttributeError):
            return ctypes.cast(ctypes.CDLL(scope)[name], ctypes.c_void_p).value
    return None


def piece_bytes() -> int:
    """The longest message that this process should send to another host. MPI must have started.

    Above its eager limit, a library asks the receiver before it sends a message, and that handshake
    costs a round trip. Open MPI's own TCP transport has a limit of 64 KiB, so a longer message is
    better sent in pieces, which all leave at once. Over TCP, UCX and libfabric do not ask, and by
    RDMA a round trip costs next to nothing. There a message stays whole, if one call can take it.
    """
    native, index, limit = native_library(), ctypes.c_int(), ctypes.POINTER(ctypes.c_size_t)()
    find_setting = getattr(native, "mca_base_var_find_by_name", None)  # only Open MPI has it
    # Open MPI keeps a component's settings only while it uses that component.
    for name in (b"pml_ob1_priority", b"btl_tcp_eager_limit"):
        if find_setting is None or find_setting(name, ctypes.byref(index)):
            return LARGEST_MESSAGE
    native.mca_base_var_get_value(index, ctypes.byref(limit), None, None)
    return int(limit[0]) * 125 // 128  # the limit includes a header; this leaves 64,000 of 65,536


def library_name() -> str | None:
    """The library and its version, such as "MPICH 5.0.0"."""
    mpi = load_mpi()
    if mpi is None:
        return None
    first_line = mpi.Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def thread_level() -> str | None:
    """The thread support that the library has granted, as one of THREAD_LEVELS."""
    mpi = load_mpi()
    if mpi is None or not mpi.Is_initialized():
        return None
    names = {getattr(mpi, f"THREAD_{name.upper()}"): name for name in THREAD_LEVELS}
    return names[mpi.Query_thread()]


class FaultTolerance(NamedTuple):
    """Whether ranks can outlive the death of another, by Open MPI's ULFM extension."""

    supported: bool  # by the library
    enabled: bool  # in this job, by `mpiexec --with-ft ulfm`


def fault_tolerance() -> FaultTolerance:
    """What the loaded library offers. `enabled` is false until MPI has been initialised."""
    # MPICH has ULFM's functions too, but ends the job. Only Open MPI built with it has this flag.
    if load_mpi() is None or not hasattr(native_library(), "ompi_ftmpi_enabled"):
        return FaultTolerance(supported=False, enabled=False)
    return FaultTolerance(True, ctypes.c_bool.in_dll(native_library(), "ompi_ftmpi_enabled").value)


def finalize_without_waiting() -> None:
    """Open MPI's MPI_Finalize now and then waits forever for a rank that has died."""
    with suppress(ValueError):
        ctypes.c_bool.in_dll(native_library(), "ompi_async_mpi_finalize").value = True


def default_communicator() -> Any:
    """COMM_WORLD, or None without an MPI library. Refuses a launcher that does not match it."""
    mpi, launcher = load_mpi(), find_launcher()
    if mpi is None:
        if launcher and launcher.size > 1:
            raise InputError(
                f"{launcher.name} started {launcher.size} processes, but mpi4py finds no MPI "
                f"library to join them; {HOW_TO_GET_MPI}"
            )
        return None
    if not mpi.Is_initialized():
        if launcher and _cannot_reach_launcher(mpi, launcher):
            raise _mismatch(launcher)
        mpi.Init_thread(getattr(mpi, f"THREAD_{_requested_thread_level().upper()}"))
        _take_back_sigusr1()
    if launcher and launcher.size > 1 and mpi.COMM_WORLD.size == 1:
        raise _mismatch(launcher)
    return mpi.COMM_WORLD


def _take_back_sigusr1() -> None:
    """Restores this process's handler, over which MPI_Init puts its own in the MPICH family.

    The library takes the signal for news of a dead rank, and asks the launcher which one. Under
    srun, Intel MPI gets no answer and fails, just when the job should save and stop.
    """
    handler = signal.getsignal(signal.SIGUSR1)
    if callable(handler):
        with suppress(ValueError):  # only the main thread may set a handler
            signal.signal(signal.SIGUSR1, handler)


def _requested_thread_level() -> str:
    """From `mpi4py.rc`, into which mpi4py has read its MPI4PY_RC_ variables.

    The default is "multiple". MPICH 5 yields its core while it waits only at that level: at a
    lower one, 30 ranks on a laptop run some 30 times slower.
    """
    from mpi4py import rc

    level = rc.thread_level if rc.threads else "single"
    if level not in THREAD_LEVELS:
        raise InputError(
            f"MPI has no thread level {level!r}; set MPI4PY_RC_THREAD_LEVEL to one of "
            f"{', '.join(THREAD_LEVELS)}, or unset it"
        )
    return level


def prefer_no_locks(launcher: Launcher | None) -> None:
    """Asks for the thread level "funneled", for a program that calls MPI from one thread.

    It does so only if each rank can have a core, and the user has not chosen a level.

    At the level "multiple", a small allreduce within a host takes MPICH 5 four times as long.
    """
    from mpi4py import rc

    if launcher and "MPI4PY_RC_THREAD_LEVEL" not in os.environ and hasattr(os, "sched_getaffinity"):
        # The rank itself may be bound to one core, while its launcher has all of the job's. Or the
        # launcher may be, for the moment in which it examines the cores. All the ranks of a host
        # must choose alike: at different levels, MPICH picks different algorithms, and hangs.
        with suppress(OSError):
            cores = os.sched_getaffinity(0) | os.sched_getaffinity(os.getppid())
            if launcher.size <= len(cores):
                rc(thread_level="funneled")


def _cannot_reach_launcher(mpi: Any, launcher: Launcher) -> bool:
    """Whether the library lacks the protocol, PMI or PMIx, by which the launcher joins the ranks.

    This must be seen before MPI_Init, which would die or print on every rank.
    """
    offers_pmi, offers_pmix = "PMI_SIZE" in os.environ, "PMIX_RANK" in os.environ
    vendor, version = mpi.get_vendor()
    if vendor == "Open MPI":
        # Before version 5 it could be built with Slurm's PMI, which only MPI_Init can tell.
        may_speak_pmi = version[0] < 5 and "SLURM_STEP_ID" in os.environ
        return launcher.size > 1 and not offers_pmix and not may_speak_pmi
    return offers_pmix and not offers_pmi and _speaks_only_pmi(mpi)


def _speaks_only_pmi(mpi: Any) -> bool:
    """MPICH speaks PMIx only if it was built to. Vendors' builds do not say how they were built."""
    build = mpi.Get_library_version().lower()
    return "mpich configure:" in build and "pmix" not in build


def srun_plugin(site_default: str = "") -> str:
    """The value for `srun --mpi`: the site's MpiDefault, unless the library cannot use that."""
    mpi = load_mpi()
    default = "" if site_default in ("none", "(null)") else site_default
    if mpi is None:
        return default or "none"
    vendor, version = mpi.get_vendor()
    if vendor == "Open MPI":
        fits = default.startswith("pmix") or (default == "pmi2" and version[0] < 5)
        return default if fits else "pmix"
    if "CRAY MPICH" in mpi.Get_library_version():
        return default or "none"  # Cray's own PMI may need no plugin
    return "pmi2" if _speaks_only_pmi(mpi) else default or "pmi2"


def own_mpiexec() -> str:
    """The launcher that goes with the loaded library, as a user should be told it."""
    beside_python = os.path.join(os.path.dirname(sys.executable), "mpiexec")
    return beside_python if os.path.exists(beside_python) else "that library's own mpiexec"


def _mismatch(launcher: Launcher) -> InputError:
    """The error for a launcher that belongs to another MPI library."""
    cure = f"launch with {own_mpiexec()}"
    if "SLURM_STEP_ID" in os.environ:
        plugin = srun_plugin()
        cure += ", or with " + ("plain `srun`" if plugin == "none" else f"`srun --mpi={plugin}`")
    started = "this process" if launcher.size == 1 else f"{launcher.size} processes"
    return InputError(
        f"the launcher does not match the MPI library: {launcher.name} started {started}, "
        f"but mpi4py loaded {library_name()}, which cannot talk to it; {cure}"
    )
