"""Frees what PETSc holds of objects that are gone."""

import gc
from typing import Any

from lgf_fem.core.ranks import Ranks
from lgf_fem.runtime import memory


def collect(ranks: Ranks) -> None:
    """A model and its tape refer to each other, and PETSc frees parallel objects only when all ranks ask."""
    from petsc4py import PETSc

    gc.collect()
    PETSc.garbage_cleanup(ranks.comm)
    memory.release()


def collect_problems(ranks: Ranks) -> None:
    """As `collect`, where a script may have left DOLFINx's problems behind.

    All ranks must free those in one order, and Python's depends on when each rank has collected before.
    """
    from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

    dead: list[Any] = []
    finalizers: dict[Any, Any] = {kind: kind.__del__ for kind in (LinearProblem, NonlinearProblem)}
    try:
        for kind in finalizers:
            kind.__del__ = lambda problem: dead.append(problem)
        gc.collect()
    finally:
        for kind, finalizer in finalizers.items():
            kind.__del__ = finalizer
    # PETSc numbers its objects as they are made. A problem whose constructor failed may have no matrix.
    dead = sorted((one for one in dead if getattr(one, "A", None)), key=lambda one: one.A.id)
    while dead:
        dead.pop().__del__()
    collect(ranks)
