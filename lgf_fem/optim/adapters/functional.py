"""A `pyadjoint.ReducedFunctional` as a problem: its controls, end to end, are the variables."""

from itertools import pairwise
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, stop_annotating
from pyadjoint.enlisting import Enlist

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.adapters.bounds import bounded_domain
from lgf_fem.optim.adapters.hessians import ProductHessian
from lgf_fem.optim.adapters.inner_products import with_inner_products
from lgf_fem.optim.adapters.vectors import VectorLayout, real_numbers
from lgf_fem.optim.context import Context
from lgf_fem.optim.problem import Problem
from lgf_fem.optim.records import Evaluation


def save_tape(tape: Any) -> list[tuple[Any, Any]]:
    """Where every variable of the tape stands. A replay replaces checkpoints, so references suffice."""
    blocks = tape.get_blocks()
    return [(v, v.checkpoint) for block in blocks for v in (*block.get_dependencies(), *block.get_outputs())]


def restore_tape(saved: list[tuple[Any, Any]]) -> None:
    for variable, checkpoint in saved:
        variable.checkpoint = checkpoint


class ControlLayout(VectorLayout):
    """DOLFINx functions are distributed. Numbers and arrays are the same everywhere, and rank 0 owns them."""

    def __init__(self, controls: Any) -> None:
        self.controls = controls
        self.templates = [control.control for control in controls]
        meshes = [template.function_space.mesh for template in self.templates if _is_function(template)]
        self.ranks = Ranks(meshes[0].comm if meshes else None)
        self.ends = np.cumsum([0, *(len(self._entries(template, template)) for template in self.templates)])
        self.owned = int(self.ends[-1])
        self.parts = len(self.templates)

    def _entries(self, template: Any, value: Any) -> Array:
        if _is_function(template):
            space = template.function_space.dofmap
            entries = value.x.array if _is_function(value) else value
            return np.array(entries[: space.index_map.size_local * space.index_map_bs], dtype=float)
        if not isinstance(template, float | np.ndarray):
            raise InputError(
                f"A control of type {type(template).__name__} cannot be optimized. "
                "Use a dolfinx-adjoint Function or Constant, or a pyadjoint AdjFloat."
            )
        return real_numbers(value, "A control").ravel()[: None if self.ranks.rank == 0 else 0]

    def _each(self, values: Any, name: str) -> list[Any]:
        values = list(values) if isinstance(values, list | tuple) else [values]
        if len(values) != len(self.templates):
            raise InputError(f"{name} has {len(values)} parts for {len(self.templates)} controls.")
        return values

    def read(self, vector: Any, name: str) -> Array:
        parts = map(self._entries, self.templates, self._each(vector, name))
        return self._flat(np.concatenate(list(parts)), name)

    def bound(self, value: Any, name: str, default: float = np.inf) -> Array | float:
        if isinstance(value, int | float | np.number):
            return float(value)
        parts = [
            np.full(size, default if part is None else part)
            if isinstance(part, int | float | np.number | None)
            else self._entries(template, part)
            for template, part, size in zip(self.templates, self._each(value, name), np.diff(self.ends), strict=True)
        ]
        return self._flat(np.concatenate(parts), name)

    def write(self, x: Array) -> Any:
        values = []
        for template, part in zip(self.templates, np.split(x, self.ends[1:-1]), strict=True):
            if _is_function(template):
                value = template._ad_copy()
                value.x.array[: len(part)] = part
                value.x.scatter_forward()
            elif isinstance(template, float):
                value = AdjFloat(self.ranks.collect(part)[0][0])
            else:
                value = template._ad_copy()
                np.asarray(value)[...] = self.ranks.collect(part)[0].reshape(template.shape)
            values.append(value)
        return self.controls.delist(values)


def _is_function(value: Any) -> bool:
    return hasattr(value, "function_space")


class ReducedFunctionalProblem(Problem):
    def __init__(self, functional: Any, bounds: Any, *, may_couple: bool) -> None:
        self.functional = functional
        self.layout = ControlLayout(functional.controls)
        self.start = self.layout.read([c.tape_value() for c in functional.controls], "The controls")
        entries = [slice(*ends) for ends in pairwise(self.layout.ends)]
        domain = bounded_domain(self.layout, self.start, bounds)
        self.domain = with_inner_products(domain, functional, entries, may_couple=may_couple)

    def evaluate(self, x: Array, context: Context) -> Evaluation:
        with stop_annotating():
            value = float(self.functional(self.layout.write(x)))
            gradient = self.layout.read(list(Enlist(self.functional.derivative())), "The derivative")
        hessian = ProductHessian(self._hessian_times, self.domain.ranks)
        return Evaluation(value, gradient, hessian.solve, hessian)

    def _hessian_times(self, direction: Array) -> Array:
        with stop_annotating():
            product = self.functional.hessian(self.layout.write(direction))
        return self.layout.read(list(Enlist(product)), "The Hessian product")

    def snapshot(self) -> Any:
        return save_tape(self.functional.tape)

    def restore(self, snapshot: Any) -> None:
        restore_tape(snapshot)
