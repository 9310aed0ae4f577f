"""Seeded models of a user's own physics, for `lgf.design`. Each function gives its arguments.

The flow's constants were chosen on `TUNED_ON`. `HELD_OUT` has other physics, and was written before its first run.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import lgf_fem.backend  # noqa: F401

# isort: split
import basix.ufl
import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import div, dot, grad, inner

LU = {"ksp_type": "preonly", "pc_type": "lu"}
dx = ufl.dx(degree=2)

type Arguments = dict[str, Any]


@dataclass
class Sheet:
    """A rectangle of height 1, with a density and a penalty."""

    random: np.random.Generator
    cells: int = 2400
    shape: str = "quadrilateral"
    element: tuple[str, int] = ("DG", 0)
    problems: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        rows = round((self.cells / self.random.uniform(1, 2)) ** 0.5)
        columns, self.size = self.cells // rows, 1 / rows
        self.length = columns / rows
        corners, kind = [[0, 0], [self.length, 1]], mesh.CellType[self.shape]
        self.mesh = mesh.create_rectangle(MPI.COMM_SELF, corners, [columns, rows], kind)
        self.rho, self.penalty = da.Function(self.space(*self.element)), fem.Constant(self.mesh, 3.0)
        self.rho.x.array[:] = 0.5

    def space(self, *element: Any) -> Any:
        return fem.functionspace(self.mesh, element)

    def number(self, low: float, high: float) -> Any:
        """Even in its logarithm."""
        return fem.Constant(self.mesh, float(np.exp(self.random.uniform(np.log(low), np.log(high)))))

    def simp(self, floor: Any) -> Any:
        return floor + (1 - floor) * self.rho**self.penalty

    def place(self, side: str = "inside") -> np.ndarray:
        x, y = self.random.uniform(0.15, 0.85, 2)
        x, y = {"left": (0, y), "right": (1, y), "bottom": (x, 0), "top": (x, 1), "inside": (x, y)}[side]
        return np.array([x * self.length, y])

    def spot(self, side: str = "inside", radius: float = 0.06) -> Any:
        """A smooth bump."""
        centre, bump = self.place(side), da.Function(self.space("DG", 0))
        squares = np.sum((bump.function_space.tabulate_dof_coordinates()[:, :2] - centre) ** 2, axis=1)
        bump.x.array[:] = np.maximum(1 - squares / radius**2, 0) / radius**2
        return bump

    def force(self, side: str) -> Any:
        angle = self.random.normal(-np.pi / 2, 0.5)
        return self.spot(side) * fem.Constant(self.mesh, (np.cos(angle), np.sin(angle)))

    def held(self, space: Any, where: Callable[[np.ndarray], np.ndarray]) -> Any:
        zero = np.zeros(space.value_shape) if space.value_shape else 0.0
        return fem.dirichletbc(zero, fem.locate_dofs_geometrical(space, where), space)

    def port(self, space: Any, side: str, radius: float = 0.07) -> Any:
        centre = self.place(side)
        return self.held(space, lambda x: np.linalg.norm(x[:2].T - centre, axis=1) < radius)

    def solved(self, space: Any, form: Callable[[Any, Any], Any], load: Callable[[Any], Any], *held: Any) -> Any:
        trial, test, state = ufl.TrialFunction(space), ufl.TestFunction(space), da.Function(space)
        options = {"petsc_options": LU, "adjoint_petsc_options": LU}
        self.problems.append(da.LinearProblem(form(trial, test), load(test), bcs=list(held), u=state, **options))
        self.problems[-1].solve()
        return state

    def arguments(
        self, objective: Any, fractions: tuple[float, float], ends: tuple[float, float] = (1, 3)
    ) -> Arguments:
        """A third of the models keep their last penalty from the start."""
        self.functional = pyadjoint.ReducedFunctional(da.assemble_scalar(objective), pyadjoint.Control(self.rho))
        self.functional.sheet = self
        found = {"functional": self.functional, "volume_fraction": self.random.uniform(*fractions)}
        found |= {"filter_radius": self.random.uniform(2, 4) * self.size} if self.random.random() < 0.6 else {}
        return found | {"parameters": [(self.penalty, *ends)] if self.random.random() < 2 / 3 else []}


def hooke(u: Any, v: Any) -> Any:
    return inner(ufl.sym(grad(u)), ufl.sym(grad(v))) / 1.3 + 0.33 * div(u) * div(v)


def diffusion(coefficient: Any, reaction: Any = None) -> Callable[[Any, Any], Any]:
    return lambda u, v: (coefficient * inner(grad(u), grad(v)) + (0 if reaction is None else reaction * u * v)) * dx


def heat_sink(random: np.random.Generator) -> Arguments:
    sheet = Sheet(random)
    space = sheet.space("P", 1)
    state = sheet.solved(
        space, diffusion(sheet.simp(sheet.number(1e-3, 1e-2))), lambda v: v * dx, sheet.port(space, "left")
    )
    return sheet.arguments(state * dx, (0.2, 0.5))


def drain(random: np.random.Generator) -> Arguments:
    """Darcy flow from rain and a spring to two wells."""
    sheet = Sheet(random, 1600, "triangle")
    space, source = sheet.space("P", 1), 0.5 + sheet.spot(radius=0.12)
    wells = [sheet.port(space, side, 0.05) for side in ("bottom", "inside")]
    state = sheet.solved(space, diffusion(sheet.simp(sheet.number(1e-4, 1e-2))), lambda v: source * v * dx, *wells)
    return sheet.arguments(source * state * dx, (0.15, 0.4))


def cantilever(random: np.random.Generator) -> Arguments:
    sheet = Sheet(random, 2000)
    space, force = sheet.space("P", 1, (2,)), sheet.force("right")
    wall = sheet.held(space, lambda x: x[0] < 1e-9)
    state = sheet.solved(space, lambda u, v: sheet.simp(1e-6) * hooke(u, v) * dx, lambda v: dot(force, v) * dx, wall)
    return sheet.arguments(dot(force, state) * dx, (0.25, 0.5))


def inverter(random: np.random.Generator) -> Arguments:
    sheet = Sheet(random, 1800)
    space, pushed, moved = sheet.space("P", 1, (2,)), sheet.spot("left"), sheet.spot("right")
    corners = sheet.held(space, lambda x: (x[0] < 1e-9) & (np.abs(x[1] - 0.5) > 0.44))
    springs = sheet.number(0.05, 0.2) * pushed + sheet.number(0.003, 0.03) * moved

    def form(u: Any, v: Any) -> Any:
        return (sheet.simp(1e-6) * hooke(u, v) + springs * u[0] * v[0]) * dx

    return sheet.arguments(
        moved * sheet.solved(space, form, lambda v: pushed * v[0] * dx, corners)[0] * dx, (0.25, 0.4)
    )


def channel(random: np.random.Generator) -> Arguments:
    """Creeping flow through a friction, with a penalty in place of the pressure."""
    sheet = Sheet(random, 1600)
    space = sheet.space("P", 1, (2,))
    stream, ports = fem.Function(space), [sheet.place(side)[1] for side in ("left", "right")]
    stream.interpolate(lambda x: [np.maximum(1 - ((x[1] - np.take(ports, x[0] > 0.5)) / 0.13) ** 2, 0), 0 * x[0]])
    rim = fem.locate_dofs_topological(space, 1, mesh.locate_entities_boundary(sheet.mesh, 1, lambda x: x[0] > -1))
    sheet.penalty.value = 1.0
    friction = 1e4 * (1 - sheet.rho * (1 + sheet.penalty) / (sheet.rho + sheet.penalty))

    def power(u: Any, v: Any) -> Any:
        return (friction * inner(u, v) + inner(grad(u), grad(v))) * dx + 1e4 * div(u) * div(v) * ufl.dx(degree=1)

    nothing = fem.Constant(sheet.mesh, (0.0, 0.0))
    state = sheet.solved(space, power, lambda v: dot(nothing, v) * dx, fem.dirichletbc(stream, rim))
    return sheet.arguments(power(state, state), (0.2, 0.4), (0.01, 1))


def even_heat(random: np.random.Generator) -> Arguments:
    """The mean square of the temperature, with a density on the nodes."""
    sheet = Sheet(random, element=("P", 1))
    space, source = sheet.space("P", 1), 0.2 + sheet.spot(radius=0.15) + sheet.spot(radius=0.1)
    form = diffusion(sheet.simp(sheet.number(2e-3, 2e-2)))
    return sheet.arguments(
        sheet.solved(space, form, lambda v: source * v * dx, sheet.port(space, "top")) ** 2 * dx, (0.2, 0.4)
    )


def aquifer(random: np.random.Generator) -> Arguments:
    """Darcy flow from three injectors to a producer, with a permeability that is exponential in the density."""
    sheet = Sheet(random, 4000)
    space, source = sheet.space("P", 1), sheet.spot() + sheet.spot() + sheet.spot("right")
    form = diffusion(ufl.exp(7 * (sheet.rho**sheet.penalty - 1)))
    sheet.penalty.value = 2.0
    state = sheet.solved(space, form, lambda v: source * v * dx, sheet.port(space, "left"))
    return sheet.arguments(source * state * dx, (0.15, 0.3), (1, 2))


def fuel_cell(random: np.random.Generator) -> Arguments:
    """Only the porous void consumes what the channels bring."""
    sheet = Sheet(random, 4000)
    space, rate = sheet.space("P", 1), sheet.number(0.3, 2) * (1 - sheet.rho)
    lack = sheet.solved(space, diffusion(sheet.simp(2e-3), rate), lambda v: rate * v * dx, sheet.port(space, "bottom"))
    return sheet.arguments((1 - (1 - sheet.rho) * (1 - lack)) * dx, (0.2, 0.35))


def cooled_board(random: np.random.Generator) -> Arguments:
    """Chips on a board that loses heat all over."""
    sheet = Sheet(random, 2500, "triangle")
    space, chips = sheet.space("P", 1), sheet.spot() + sheet.spot() + sheet.spot()
    state = sheet.solved(space, diffusion(sheet.simp(5e-3), sheet.number(0.2, 1)), lambda v: chips * v * dx)
    return sheet.arguments(chips * state * dx, (0.15, 0.35))


def laminate(random: np.random.Generator) -> Arguments:
    """Conduction in a matrix that conducts ten times as well along a slant."""
    sheet = Sheet(random, 4000)
    space, slant = sheet.space("P", 1), ufl.as_vector([0.8, 0.6])

    def form(u: Any, v: Any) -> Any:
        return (sheet.simp(1e-3) * inner(grad(u), grad(v)) + 0.01 * dot(slant, grad(u)) * dot(slant, grad(v))) * dx

    sinks = [sheet.port(space, side) for side in ("top", "right")]
    return sheet.arguments(sheet.solved(space, form, lambda v: v * dx, *sinks) * dx, (0.2, 0.4))


def magnet(random: np.random.Generator) -> Arguments:
    """Iron that raises the inductance of a pair of conductors."""
    sheet = Sheet(random, 4000)
    space, current = sheet.space("P", 1), sheet.spot(radius=0.09) - sheet.spot(radius=0.09)
    rim = sheet.held(space, lambda x: (np.abs(x[1] - 0.5) > 0.499) | (x[0] < 1e-9) | (x[0] > sheet.length - 1e-9))
    state = sheet.solved(space, diffusion(1 / (1 + 200 * sheet.rho**sheet.penalty)), lambda v: current * v * dx, rim)
    return sheet.arguments(-current * state * dx, (0.2, 0.4))


def draught(random: np.random.Generator) -> Arguments:
    """Conduction against a given flow of air."""
    sheet = Sheet(random, 4000)
    space, wind = sheet.space("P", 1), sheet.number(0.02, 0.1)

    def form(u: Any, v: Any) -> Any:
        return diffusion(sheet.simp(5e-3))(u, v) + wind * (1 - sheet.rho) * u.dx(0) * v * dx

    return sheet.arguments(sheet.solved(space, form, lambda v: v * dx, sheet.port(space, "bottom")) * dx, (0.2, 0.4))


def bridge(random: np.random.Generator) -> Arguments:
    """Two load cases, and RAMP."""
    sheet = Sheet(random, 3500)
    space, forces = sheet.space("P", 1, (2,)), [sheet.force("top"), sheet.force("bottom")]
    feet = sheet.held(space, lambda x: (x[1] < 1e-9) & (np.abs(x[0] / sheet.length - 0.5) > 0.44))
    sheet.penalty.value = 8.0
    modulus = 1e-6 + sheet.rho / (1 + sheet.penalty * (1 - sheet.rho))
    states = [
        sheet.solved(space, lambda u, v: modulus * hooke(u, v) * dx, lambda v, f=f: dot(f, v) * dx, feet)
        for f in forces
    ]
    return sheet.arguments(sum(map(dot, forces, states)) * dx, (0.25, 0.45), (0, 8))


def footing(random: np.random.Generator) -> Arguments:
    """Concrete in soft soil, with a density on the nodes."""
    sheet = Sheet(random, 1800, "triangle", ("P", 1))
    space, force = sheet.space("P", 1, (2,)), sheet.force("top")
    rock = sheet.held(space, lambda x: (x[0] < 1e-9) | (x[0] > sheet.length - 1e-9))
    modulus = sheet.simp(sheet.number(3e-3, 3e-2))
    state = sheet.solved(space, lambda u, v: modulus * hooke(u, v) * dx, lambda v: dot(force, v) * dx, rock)
    return sheet.arguments(dot(force, state) * dx, (0.15, 0.3))


def ribs(random: np.random.Generator) -> Arguments:
    """A Mindlin plate under pressure. The state is the deflection and two rotations."""
    sheet = Sheet(random, 2500)
    space, stiffness = sheet.space("P", 1, (3,)), sheet.simp(sheet.number(0.01, 0.05))

    def form(u: Any, v: Any) -> Any:
        turns = [ufl.as_vector([one[1], one[2]]) for one in (u, v)]
        shear = dot(grad(u[0]) - turns[0], grad(v[0]) - turns[1])
        return stiffness * hooke(*turns) * dx + 2e3 * stiffness * shear * ufl.dx(degree=1)

    posts = [sheet.port(space, side) for side in ("left", "right", "top")]
    return sheet.arguments(sheet.solved(space, form, lambda v: v[0] * dx, *posts)[0] * dx, (0.25, 0.45))


def actuator(random: np.random.Generator) -> Arguments:
    """Its own expansion pushes against a spring."""
    sheet = Sheet(random, 3000)
    space, tip = sheet.space("P", 1, (2,)), sheet.spot("top")
    walls = sheet.held(space, lambda x: (x[0] < 1e-9) | (x[0] > sheet.length - 1e-9))
    modulus, spring = sheet.simp(1e-6), sheet.number(0.02, 0.1) * tip

    def form(u: Any, v: Any) -> Any:
        return (modulus * hooke(u, v) + spring * u[1] * v[1]) * dx

    return sheet.arguments(
        -tip * sheet.solved(space, form, lambda v: modulus * div(v) * dx, walls)[1] * dx, (0.2, 0.35)
    )


def bend(random: np.random.Generator) -> Arguments:
    """Stokes flow that a body force drives around a closed box, by Taylor-Hood elements."""
    sheet = Sheet(random, 900)
    pair = [basix.ufl.element("P", "quadrilateral", 2, shape=(2,)), basix.ufl.element("P", "quadrilateral", 1)]
    space, force = fem.functionspace(sheet.mesh, basix.ufl.mixed_element(pair)), sheet.force("inside")
    velocities, rim = space.sub(0).collapse()[0], mesh.locate_entities_boundary(sheet.mesh, 1, lambda x: x[0] > -1)
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, rim)
    sheet.penalty.value = 0.3
    friction = 2e4 * (1 - sheet.rho * (1 + sheet.penalty) / (sheet.rho + sheet.penalty))

    def form(trial: Any, test: Any) -> Any:
        (u, p), (v, q) = ufl.split(trial), ufl.split(test)
        return (friction * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-6 * p * q) * ufl.dx

    walls = fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0))
    state = sheet.solved(space, form, lambda v: dot(force, ufl.split(v)[0]) * dx, walls)
    return sheet.arguments(-dot(force, ufl.split(state)[0]) * dx, (0.2, 0.35), (0.01, 0.3))


def busbar(random: np.random.Generator) -> Arguments:
    """Two coupled solves: the losses of a current warm a conductor, which its terminal cools."""
    sheet = Sheet(random, 3000)
    space, feed = sheet.space("P", 1), sheet.spot("right") + sheet.spot("top")
    terminal, conductivity = sheet.port(space, "left"), sheet.simp(1e-4)
    voltage = sheet.solved(space, diffusion(conductivity), lambda v: feed * v * dx, terminal)
    losses = conductivity * inner(grad(voltage), grad(voltage))
    return sheet.arguments(
        sheet.solved(space, diffusion(sheet.simp(0.02)), lambda v: losses * v * dx, terminal) * dx, (0.2, 0.35)
    )


def wetland(random: np.random.Generator) -> Arguments:
    """Darcy flow of rain through ditches to the whole of one shore, with a RAMP permeability."""
    sheet = Sheet(random, 3600, "triangle")
    space, rain = sheet.space("P", 1), 1 + 0.3 * sheet.spot(radius=0.2)
    sheet.penalty.value = 10.0
    permeability = sheet.number(1e-3, 1e-2) + sheet.rho / (1 + sheet.penalty * (1 - sheet.rho))
    head = sheet.solved(
        space, diffusion(permeability), lambda v: rain * v * dx, sheet.held(space, lambda x: x[0] < 1e-9)
    )
    return sheet.arguments(head * dx, (0.15, 0.35), (0, 10))


def shaft(random: np.random.Generator) -> Arguments:
    """The section of two materials that twists least."""
    sheet = Sheet(random, 3600)
    space, centre = sheet.space("P", 1), sheet.place()
    x = ufl.SpatialCoordinate(sheet.mesh) - fem.Constant(sheet.mesh, centre)
    twist, modulus = ufl.as_vector([-x[1], x[0]]), sheet.simp(sheet.number(0.01, 0.1))
    warp = sheet.solved(space, diffusion(modulus, 1e-8), lambda v: -modulus * dot(twist, grad(v)) * dx)
    return sheet.arguments(-modulus * inner(grad(warp) + twist, grad(warp) + twist) * dx, (0.3, 0.5))


def hanger(random: np.random.Generator) -> Arguments:
    """A bracket that hangs from two bolts, on triangles."""
    sheet = Sheet(random, 2000, "triangle")
    space, force = sheet.space("P", 1, (2,)), sheet.force("bottom")
    bolts = [sheet.port(space, side) for side in ("top", "left")]
    state = sheet.solved(space, lambda u, v: sheet.simp(1e-6) * hooke(u, v) * dx, lambda v: dot(force, v) * dx, *bolts)
    return sheet.arguments(dot(force, state) * dx, (0.2, 0.4))


TUNED_ON = (heat_sink, drain, cantilever, inverter, channel, even_heat, aquifer, footing, busbar)
HELD_OUT = (wetland, fuel_cell, cooled_board, laminate, magnet, draught, bridge, shaft, ribs, actuator, bend, hanger)


def arguments_of(model: Callable[[np.random.Generator], Arguments], seed: int) -> Arguments:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    return model(np.random.default_rng([seed, *model.__name__.encode()]))
