"""What the program that started this process says of the job, and joining that job."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

# The variables in which launchers pass the size and the rank: Open MPI, MPICH and Intel MPI, Slurm's srun.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
FOREIGN = "This launcher belongs to another MPI library than DOLFINx's, and its ranks cannot reach each other."
INSTALL_DOLFINX = (
    'Install lgf_fem with its fenics extra (in a checkout: pip install ".[fenics]"), '
    "or install DOLFINx 0.11 with conda or Spack."
)


def launched() -> tuple[int, int]:
    """The size and the rank that a launcher gave this process; size 0 if there was none."""
    for size, rank in _LAUNCHERS:
        with suppress(KeyError, ValueError):
            return int(os.environ[size]), int(os.environ.get(rank, 0))
    return 0, 0


def is_foreign() -> bool:
    """Whether Open MPI has started the DOLFINx wheel, which brings MPICH."""
    return "OMPI_COMM_WORLD_SIZE" in os.environ and find_spec("dolfinx_solver") is not None


def join() -> Any:
    """Starts MPI and PETSc, unless they run. Returns the communicator of the whole job."""
    import lgf_fem.backend  # noqa: F401

    # isort: split
    import petsc4py
    from mpi4py import MPI

    if "petsc4py.PETSc" not in sys.modules:
        # PETSc's own handler would abort on SIGTERM, before a run could save its state.
        petsc4py.init(["lgf", "-no_signal_handler"])
    return MPI.COMM_WORLD


def is_stranded(world: Any) -> bool:
    """Whether this rank finds itself alone, though the launcher started several."""
    return launched()[0] > 1 and world.size == 1
