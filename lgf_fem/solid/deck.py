"""An analysis model as an input deck for Abaqus and CalculiX: mesh, sets, material, supports and steps."""

import json
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from lgf_fem.backends.assembled.engine import MeshEngine
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.core.version import __version__
from lgf_fem.geometry.quadratic import to_vtk
from lgf_fem.geometry.serial_mesh import SerialMesh
from lgf_fem.physics.base import Physics
from lgf_fem.physics.exposed import ON_PLANE
from lgf_fem.physics.load_cases import LoadCase
from lgf_fem.solid.loading import Loading

NO_MASSES = "CalculiX takes no masses on plane elements, so the deck has no masses and no frequency step."
# The number of a tetrahedron's face, by the corner that it lacks.
FACES = np.array([3, 4, 2, 1])
# So many modes are asked for, beside rigid ones.
MODES = 3


def _number(value: float) -> str:
    """CalculiX reads 20 characters of a field."""
    return f"{value:.12e}"


def _listed(numbers: Indices) -> Iterator[str]:
    for first in range(0, len(numbers), 10):
        yield ", ".join(map(str, numbers[first : first + 10].tolist()))


class DeckWriter:
    """For a model that one rank holds whole. Loads are forces and temperatures at the nodes, as in `lgf verify`."""

    def __init__(self, grid: SerialMesh, physics: Physics) -> None:
        self.is_thermal = physics.settings.is_thermal
        if self.is_thermal and grid.shape == "triangle":
            raise InputError("Abaqus and CalculiX share no element for plane conduction, so there is no deck for it.")
        self.grid, self.physics, self.material = grid, physics, physics.settings.material
        self.loading = Loading(physics, direct=True)
        # The points that hold a free body would decide how it buckles, and CalculiX's buckling step takes no heat.
        is_held = not (self.is_thermal or physics.settings.inertia_relief)
        self.buckling_cases = [case for case in physics.cases if is_held and not (case.heating or case.is_hot)]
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
        if self.physics.settings.is_heated:
            yield from ("*EXPANSION", _number(material.expansion or 0.0))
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

    def _nodal(self, values: Array, chosen: Array | Mask, *, twice: bool = False) -> Iterator[str]:
        """A boundary names its unknown `twice`, as a range. The temperature is unknown 11."""
        first = 11 if self.is_thermal else 1
        for node, axis in np.argwhere(chosen).tolist():
            yield f"{self.numbers[node]}, {f'{first + axis}, ' * (1 + twice)}{_number(values[node, axis])}"

    def _films(self) -> Iterator[str]:
        """A face takes only one, so those on it are merged. One that covers a part of it is spread over all."""
        engine, mesh = self.physics.engine, self.physics.mesh
        assert isinstance(engine, MeshEngine)
        merged: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(2))
        for support in self.physics.settings.supports:
            if support.convection and support.where:
                patch = engine.selections.surface(support.where, "problem.supports")
                cells, own = mesh.cell_ids[patch.behind], mesh.node_ids[patch.corners]
                corners = self.grid.cells[cells][:, to_vtk(self.grid.shape)[:4]]
                faces = FACES[(corners[:, :, None] == own[:, None]).any(axis=2).argmin(axis=1)]
                films = support.convection * patch.held_shares
                for axis, position in self.physics.mirrors:
                    films *= np.abs(self.grid.points[own, axis] - position).max(axis=1) > ON_PLANE * mesh.cell_size
                for index in np.flatnonzero(films):
                    merged[cells[index] + 1, faces[index]] += films[index] * np.array([1.0, support.surroundings])
        yield from ["*FILM"] * bool(merged)
        for (cell, face), (film, times_ambient) in merged.items():
            yield f"{cell}, F{face}, {_number(times_ambient / film)}, {_number(film)}"

    def _loads(self, case: LoadCase | None) -> Iterator[str]:
        """Without a case, all are taken off."""
        physics, zeros = self.physics, np.zeros(self.physics.fixed.shape)
        if (prescribed := physics.supports.prescribed) is not None:
            yield "*BOUNDARY"
            yield from self._nodal(
                physics.settings.datum * self.is_thermal + (prescribed if case else zeros), prescribed, twice=True
            )
        load = self.loading.forces(case).reshape(zeros.shape) if case else zeros
        yield "*CFLUX, OP=NEW" if self.is_thermal else "*CLOAD, OP=NEW"
        yield from self._nodal(load, load * ~physics.fixed)
        yield from self._films()

    def _temperatures(self, case: LoadCase) -> Iterator[str]:
        if self.physics.settings.is_heated:
            yield "*TEMPERATURE"
            rises = zip(self.numbers, self.loading.rise(case), strict=True)
            yield from (f"{number}, {_number(rise)}" for number, rise in rises)

    def _step(self, case: LoadCase, *lines: str) -> Iterator[str]:
        if case.name:
            yield f"** Case {json.dumps(case.name[:40])[:120]}"
        yield from ("*STEP", *lines, "*END STEP")

    def _boundary(self, fixed: Mask, options: str = "") -> Iterator[str]:
        if fixed.any() or options:
            yield f"*BOUNDARY{options}"
            yield from self._nodal(
                np.full(fixed.shape, self.physics.settings.datum * self.is_thermal), fixed, twice=True
            )

    def _steps(self) -> Iterator[str]:
        physics, loading = self.physics, self.loading
        if self.is_thermal or physics.settings.is_heated:
            yield from ("*INITIAL CONDITIONS, TYPE=TEMPERATURE", "NALL, 0.")
        if loading.held:
            yield "** The loads include the part's inertia. So the points that hold it bear nothing."
        yield from self._boundary(loading.held.fixed if loading.held else physics.fixed)
        for case in physics.cases:
            if self.is_thermal:
                procedure, output = "*HEAT TRANSFER, STEADY STATE", ["NT", "*NODE PRINT, NSET=NALL", "NT"]
            else:
                procedure, output = "*STATIC", ["U, RF", "*EL FILE", "S", "*NODE PRINT, NSET=NALL", "U"]
            yield from self._step(
                case, procedure, "1., 1.", *self._loads(case), *self._temperatures(case), "*NODE FILE", *output
            )
        if not self.is_thermal:
            yield from self._modes()

    def _modes(self) -> Iterator[str]:
        physics, axes, shapes = self.physics, self.loading.axes, ["*NODE FILE", "U"]
        if self.material.density and self.has_masses:
            yield from ("*STEP", "*FREQUENCY", str(MODES + (len(axes.motions) if axes else 0)))
            yield from self._boundary(physics.fixed, ", OP=NEW") if axes else ()
            yield from (*shapes, "*END STEP")
        for case in self.buckling_cases[:1]:
            yield "** This step takes the loads off, which Abaqus would take for a preload."
            yield "** CalculiX seeks buckling factors near 1, and can miss one below. Smaller loads would show it."
            yield from self._step(case, "*STATIC", "1., 1.", *self._loads(None), *self._temperatures(case))
        for case in self.buckling_cases:
            yield from self._step(case, "*BUCKLE", str(MODES), *self._loads(case), *shapes)
