"""An analysis model as an input deck for Abaqus and CalculiX: mesh, sets, material, supports, a step for each case."""

import json
from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.core.version import __version__
from lgf_fem.geometry.quadratic import to_vtk
from lgf_fem.geometry.serial_mesh import SerialMesh
from lgf_fem.physics.base import Physics

NO_MASSES = "CalculiX takes no masses on plane elements, so the deck has no masses and no frequency step."


def _number(value: float) -> str:
    """CalculiX reads 20 characters of a field."""
    return f"{value:.12e}"


def _listed(numbers: Indices) -> Iterator[str]:
    for first in range(0, len(numbers), 10):
        yield ", ".join(map(str, numbers[first : first + 10].tolist()))


class DeckWriter:
    """For a model that one rank holds whole. Loads are forces on the nodes, just as `lgf verify` applies them."""

    def __init__(self, grid: SerialMesh, physics: Physics) -> None:
        self.is_thermal = physics.settings.is_thermal
        if self.is_thermal and grid.shape == "triangle":
            raise InputError("Abaqus and CalculiX share no element for plane conduction, so there is no deck for it.")
        self.grid, self.physics, self.material = grid, physics, physics.settings.material
        self.numbers = physics.mesh.node_ids + 1
        self.elements = len(grid.cells)
        self.has_masses = grid.shape == "tetrahedron" or not physics.settings.masses
        if not self.has_masses:
            physics.mesh.notes.info(NO_MASSES)

    def lines(self) -> Iterator[str]:
        yield f"** lgf_fem {__version__}: a designed part, in the units of its study"
        yield from self._mesh()
        yield from self._material()
        if not self.is_thermal:
            yield from self._springs_and_masses()
            yield from self._equations()
        yield from self._steps()

    def _mesh(self) -> Iterator[str]:
        grid, frame = self.grid, self.physics.mesh.frame
        if frame.turned:
            yield f"** The deck's x and y are the study's {' and '.join(frame.letters)}."
        yield "*NODE, NSET=NALL"
        for number, point in enumerate(grid.points.tolist(), 1):
            yield f"{number}, {', '.join(map(_number, point))}"
        plane = "CPS6" if self.material.plane == "stress" else "CPE6"
        kind = "DC3D10" if self.is_thermal else "C3D10" if grid.shape == "tetrahedron" else plane
        yield f"*ELEMENT, TYPE={kind}, ELSET=EALL"
        for number, nodes in enumerate((grid.cells[:, to_vtk(grid.shape)] + 1).tolist(), 1):
            yield f"{number}, {', '.join(map(str, nodes))}"
        for group in grid.groups:
            yield f"*NSET, NSET={str(group.name).upper()}"
            yield from _listed(np.unique(group.corners) + 1)

    def _material(self) -> Iterator[str]:
        material = self.material
        yield "*MATERIAL, NAME=MATERIAL"
        if self.is_thermal:
            yield from ("*CONDUCTIVITY", _number(material.conductivity))
        else:
            yield from ("*ELASTIC", f"{_number(material.young)}, {_number(material.poisson)}")
        if material.density:
            yield from ("*DENSITY", _number(material.density))
        yield "*SOLID SECTION, ELSET=EALL, MATERIAL=MATERIAL"
        if self.grid.shape == "triangle":
            yield _number(material.thickness)

    def _element(self, kind: str, node: int) -> Iterator[str]:
        """One on a single node, in a set of its own."""
        self.elements += 1
        yield f"*ELEMENT, TYPE={kind}, ELSET={kind}_{self.elements}"
        yield f"{self.elements}, {self.numbers[node]}"

    def _springs_and_masses(self) -> Iterator[str]:
        springs = np.zeros((0, 0)) if self.physics.springs is None else self.physics.springs
        masses = self.physics.loads.point_masses() * self.has_masses
        for node, axis in np.argwhere(springs).tolist():
            yield from self._element("SPRING1", node)
            yield from (f"*SPRING, ELSET=SPRING1_{self.elements}", str(axis + 1), _number(springs[node, axis]))
        for node in np.flatnonzero(masses).tolist():
            yield from self._element("MASS", node)
            yield from (f"*MASS, ELSET=MASS_{self.elements}", _number(masses[node]))

    def _equations(self) -> Iterator[str]:
        """Of the sliding supports. Both programs need a first unknown that is neither fixed nor in another equation."""
        if (sliding := self.physics.supports.sliding_supports) is None:
            return
        for node, projector in zip(sliding.nodes, sliding.projectors, strict=True):
            strengths, directions = np.linalg.eigh(projector)
            rows = directions[:, strengths > 0.5].T
            turn, triangle, pivots = qr(rows * ~self.physics.fixed[node], pivoting=True)
            count = int(np.sum(np.abs(np.diag(triangle)) > 1e-3))
            rows = (turn.T @ rows)[:count]
            for pivot, row in zip(pivots, np.linalg.solve(rows[:, pivots[:count]], rows), strict=False):
                axes = [pivot, *(axis for axis in pivots[count:] if abs(row[axis]) > 1e-12)]
                yield from ("*EQUATION", str(len(axes)))
                yield ", ".join(f"{self.numbers[node]}, {axis + 1}, {_number(row[axis])}" for axis in axes)

    def _nodal(self, values: Array, chosen: Array, *, twice: bool = False) -> Iterator[str]:
        """A boundary names its unknown `twice`, as a range. The temperature is unknown 11."""
        first = 11 if self.is_thermal else 1
        for node, axis in np.argwhere(chosen).tolist():
            yield f"{self.numbers[node]}, {f'{first + axis}, ' * (1 + twice)}{_number(values[node, axis])}"

    def _steps(self) -> Iterator[str]:
        physics, thermal = self.physics, self.is_thermal
        zeros = np.zeros(physics.fixed.shape)
        if thermal:
            yield from ("*INITIAL CONDITIONS, TYPE=TEMPERATURE", "NALL, 0.")
        if physics.fixed.any():
            yield "*BOUNDARY"
            yield from self._nodal(zeros, 1.0 * physics.fixed, twice=True)
        for case in physics.cases:
            if case.name:
                yield f"** Case {json.dumps(case.name[:40])[:120]}"
            yield from ("*STEP", "*HEAT TRANSFER, STEADY STATE" if thermal else "*STATIC", "1., 1.")
            if (prescribed := physics.supports.prescribed) is not None:
                yield "*BOUNDARY"
                yield from self._nodal(prescribed, prescribed, twice=True)
            load = physics.loads.on_solid(case).reshape(zeros.shape)
            yield "*CFLUX, OP=NEW" if thermal else "*CLOAD, OP=NEW"
            yield from self._nodal(load, load * ~physics.fixed)
            yield from ("*NODE FILE", "NT") if thermal else ("*NODE FILE", "U, RF", "*EL FILE", "S")
            yield from ("*NODE PRINT, NSET=NALL", "NT" if thermal else "U", "*END STEP")
        if self.material.density and self.has_masses and not thermal:
            yield from ("*STEP", "*FREQUENCY", "3", "*NODE FILE", "U", "*END STEP")
