"""Facts about this process and its installation. None needs MPI to have started."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from importlib import metadata

from mpigossip.exchange.library import library_name
from mpigossip.support.version import __version__

PACKAGES = ("mpi4py", "numpy", "scipy", "networkx", "pymetis", "matplotlib")
_SLURM_VARIABLES = (
    "SLURM_JOB_ID",
    "SLURM_JOB_NUM_NODES",
    "SLURM_JOB_CPUS_PER_NODE",
    "SLURM_NTASKS",
    "SLURM_CPUS_PER_TASK",
    "SLURM_STEP_NUM_TASKS",
    "SLURM_MPI_TYPE",
)


@dataclass(frozen=True)
class Mpiexec:
    path: str
    family: str | None


def versions() -> dict[str, str | None]:
    """None stands for what is not installed. Nothing is imported, as that is slow on many ranks."""

    def installed(package: str) -> str | None:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return None

    return {
        "mpi": library_name(),
        "mpigossip": __version__,
        "python": sys.version.split()[0],
        **{package: installed(package) for package in PACKAGES},
    }


def slurm_variables() -> dict[str, str]:
    return {name: os.environ[name] for name in _SLURM_VARIABLES if name in os.environ}


def family_of(description: str) -> str | None:
    """The family of a library or launcher, from its version text. The two families do not mix."""
    if "Open MPI" in description or "OpenRTE" in description:
        return "Open MPI"
    mpich = any(name in description for name in ("MPICH", "HYDRA", "Intel(R) MPI"))
    return "MPICH" if mpich else None


def mpiexec_on_path() -> Mpiexec | None:
    path = shutil.which("mpiexec")
    if path is None:
        return None
    try:
        answer = subprocess.run(
            [path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=10
        )
    except (OSError, subprocess.TimeoutExpired):
        return Mpiexec(path, None)
    return Mpiexec(path, family_of(answer.stdout.decode(errors="replace")))
