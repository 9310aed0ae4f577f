"""The user's functions and expressions as fields of the results: on the nodes if continuous, or else on the cells."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
import basix
import dolfinx
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import InputError
from lgf_fem.problems.base import Fields
from lgf_fem.problems.user_model.mesh_copy import MeshCopy, Redistribution

RESERVED_NAMES = ("density", "design")
# What DOLFINx calls a function without a name.
UNNAMED = "f"


class UserFields:
    def __init__(self, states: list[Any], asked: Mapping[str, Any], mesh_copy: MeshCopy, mesh: DistributedMesh) -> None:
        """Compiles all that is `asked` for, and the `states` beside it."""
        self.mesh_copy, self.mesh = mesh_copy, mesh
        for name in asked:
            if not isinstance(name, str) or not name.strip() or not name.isprintable() or name in RESERVED_NAMES:
                raise InputError(f"fields: a field cannot be named {name!r}. Choose other text.")
        named = dict(asked)
        for state in states:
            if state.function_space.mesh is mesh_copy.mesh and not any(state is one for one in asked.values()):
                named[_unused("state" if state.name == UNNAMED else state.name, [*RESERVED_NAMES, *named])] = state
        self.functions: list[Any] = []
        self.expressions: dict[str, tuple[Any, bool]] = {}
        for name, given in named.items():
            for suffix, one in _unmixed(given):
                label = _unused(name + suffix, [*named, *self.expressions]) if suffix else name
                self.expressions[label] = self._compile(one, name)

    def _compile(self, given: Any, name: str) -> tuple[Any, bool]:
        """Also whether it is for the nodes."""
        if not isinstance(given, ufl.core.expr.Expr) or extract_type(given, ufl.Argument):
            raise InputError(f"fields: {name!r} must be a Function, or a UFL expression of functions.")
        if any(domain != self.mesh_copy.mesh.ufl_domain() for domain in ufl.domain.extract_domains(given)):
            raise InputError(f"fields: {name!r} is on another mesh than the density.")
        self.functions += extract_coefficients(given)
        corners, on_nodes = basix.geometry(basix.CellType[self.mesh_copy.shape]), _is_continuous(given)
        points = corners if on_nodes else corners.mean(axis=0, keepdims=True)
        try:
            return dolfinx.fem.Expression(given, points, comm=self.mesh_copy.ranks.comm), on_nodes
        except Exception as error:
            raise InputError(f"fields: {name!r} cannot be evaluated in the cells ({error}).") from None

    def evaluate(self) -> Fields:
        """Tensors are flattened, row by row."""
        mesh_copy, mesh, fields = self.mesh_copy, self.mesh, Fields()
        cells = np.arange(mesh_copy.owned_cells, dtype=np.int32)
        to_cells = Redistribution(mesh_copy.cell_ids[cells], mesh.cell_ids, mesh_copy.ranks)
        to_nodes = Redistribution(mesh_copy.corner_ids[cells].ravel(), mesh.node_ids[: mesh.owned], mesh_copy.ranks)
        for name, (expression, on_nodes) in self.expressions.items():
            shape = expression.ufl_expression.ufl_shape
            rows = expression.eval(mesh_copy.mesh, cells).reshape((-1, int(np.prod(shape))) if shape else -1)
            if on_nodes:
                fields.nodes[name] = to_nodes(rows)
            else:
                fields.cells[name] = to_cells(rows)
        return fields


def _unused(name: str, taken: list[str]) -> str:
    return next(one for one in (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3))) if one not in taken)


def _unmixed(given: Any) -> Iterator[tuple[str, Any]]:
    """With an ending for the name of each part."""
    if isinstance(given, dolfinx.fem.Function) and given.ufl_element().is_mixed:
        yield from ((f"_{index}", one) for index, one in enumerate(ufl.split(given)))
    else:
        yield "", given


def _is_continuous(expression: Any) -> bool:
    """Whether it has no derivative, and only continuous functions."""
    elements = [function.ufl_element() for function in extract_coefficients(expression)]
    parts = [one for element in elements for one in (element.sub_elements or [element])]
    is_smooth = all(one.is_real or one.sobolev_space == ufl.H1 for one in parts)
    return is_smooth and not extract_type(expression, ufl.classes.Derivative)
