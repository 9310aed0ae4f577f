"""Frees what PETSc holds of objects that are gone."""

import gc

from lgf_fem.core import memory
from lgf_fem.core.ranks import Ranks


def collect(ranks: Ranks) -> None:
    """A model and its tape refer to each other, and PETSc frees parallel objects only when all ranks ask."""
    from petsc4py import PETSc

    gc.collect()
    PETSc.garbage_cleanup(ranks.comm)
    memory.release()
