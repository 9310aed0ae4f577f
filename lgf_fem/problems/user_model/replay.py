"""The user's tape: solved again at a density, once for all of its functionals."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
from pyadjoint import ReducedFunctional, Tape, stop_annotating
from pyadjoint.enlisting import Enlist

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
import dolfinx_adjoint
from dolfinx_adjoint.blocks.solvers import LinearProblemBlock, NonlinearProblemBlock
from petsc4py import PETSc

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.adapters.functional import restore_tape, save_tape
from lgf_fem.problems.user_model import blocks

# Each DOLFINx vector holds MPI communicators, of which there are few, and a replay leaves some in cycles.
# So garbage is collected after so many blocks have been replayed.
MAX_UNCOLLECTED_BLOCKS = 40
SOLVE_BLOCKS = (LinearProblemBlock, NonlinearProblemBlock)


def density_of(functional: Any) -> Any:
    """The one control."""
    if not isinstance(functional, ReducedFunctional):
        raise InputError(f"give a pyadjoint ReducedFunctional, not {type(functional).__name__}.")
    controls = [control.control for control in functional.controls]
    if len(controls) != 1:
        raise InputError(f"the functional must have one control, the density, and it has {len(controls)}.")
    element = controls[0].ufl_element() if isinstance(controls[0], dolfinx.fem.Function) else None
    if element is None or not _holds_a_density(element):
        raise InputError('the control must be a scalar Function in ("DG", 0) for cells, or ("Lagrange", 1) for nodes.')
    if np.iscomplexobj(controls[0].x.array):
        raise InputError("the control is complex, and a density is real. Use the real build of DOLFINx.")
    return controls[0]


def _holds_a_density(element: Any) -> bool:
    if element.is_mixed or element.is_quadrature or element.is_real or element.reference_value_shape:
        return False
    return element.family_name == "P" and (element.degree, element.discontinuous) in ((0, True), (1, False))


class Replay:
    def __init__(self, functional: Any, further: Sequence[Any], constants: Sequence[Any]) -> None:
        """`further` are reduced functionals of the same control, or numbers from the same tape."""
        self.density, self.constants = density_of(functional), constants
        self.comm = self.density.function_space.mesh.comm
        self.names = ["the functional", *(f"constraints[{index}]" for index in range(len(further)))]
        if getattr(functional.tape, "_checkpoint_manager", None) is not None:
            raise InputError("the tape has a schedule of checkpoints, and so keeps no states. Leave that out.")
        # Copies keep the user's scale and callbacks, and get a tape of their own.
        named = zip([functional, *further], self.names, strict=True)
        self.functionals = [_reduced(one, functional, name) for one, name in named]
        tapes = dict.fromkeys(one.tape for one in self.functionals)
        self._taped = list(dict.fromkeys(block for tape in tapes for block in tape.get_blocks()))
        self._dependent, reached = blocks.downstream(self._taped, functional.controls[0].block_variable)
        ends = [one.functional.block_variable for one in self.functionals]
        for name, end in zip(self.names, ends, strict=True):
            if end not in reached:
                raise InputError(
                    f"on the tape, {name} does not depend on the density. Compute it with dolfinx_adjoint's Function, "
                    "problems and assemble_scalar, and make the Control after the density has its start."
                )
        feeding = blocks.upstream(self._taped, ends)
        self.constants_outside_forms = [
            index for index, constant in enumerate(constants) if not _is_used(constant, feeding, f"parameters[{index}]")
        ]
        # What else is on the tape, such as the solves of a notebook's earlier cells, is not repeated.
        self.tape = Tape([block for block in feeding if constants or block in self._dependent])
        for one in self.functionals:
            one.tape = self.tape
        self._solves = [block for block in self.tape.get_blocks() if isinstance(block, SOLVE_BLOCKS)]
        self.is_nonlinear = any(isinstance(block, NonlinearProblemBlock) for block in self._solves)
        self._uncollected_blocks = 0

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """A run that ends without results leaves the model as it was."""
        tape, values = save_tape(self.tape), [np.array(constant.value).item() for constant in self.constants]
        try:
            yield
        except BaseException:
            self.set_constants(values)
            restore_tape(tape)
            self.publish()
            raise

    def recorded(self) -> list[float]:
        """Of each functional, as the tape holds it."""
        return [float(one.functional.block_variable.saved_output) * one.scale for one in self.functionals]

    def set_constants(self, values: Sequence[float]) -> None:
        for constant, value in zip(self.constants, values, strict=True):
            if isinstance(constant, dolfinx.fem.Constant):
                constant.value = value
            else:
                constant.x.array[:] = value
                constant.block_variable.save_output()

    def values(self, density: Array) -> list[float]:
        """Of each functional. `density` has the entries of the control, with its ghosts."""
        self._collect_garbage()
        control = self.density._ad_copy()
        control.x.array[:] = density
        first, *further = self.functionals
        for one in further:
            one.eval_cb_pre(control)
        with _solving():
            value = float(first(control))
        self._require_converged("solver", "petsc_options")
        values = [value, *self.recorded()[1:]]
        for one, value in zip(further, values[1:], strict=True):
            one.eval_cb_post(value, control)
        if not np.all(np.isfinite(values)):
            raise SolveError("the model gives NaN or infinity. It must have a solution where the density is 0 or 1.")
        return values

    def gradients(self) -> list[Array]:
        """Of each functional at the last density, by the control's entries. Only the owned ones count."""
        found = []
        for functional in self.functionals:
            with _solving():
                (derivative,) = Enlist(functional.derivative())
            self._require_converged("_adjoint_solver", "adjoint_petsc_options")
            found.append(np.array(derivative.x.array, dtype=float))
        return found

    def _require_converged(self, which: str, options: str) -> None:
        """DOLFINx does not check that. A problem that is solved several times tells of its last solve."""
        for block in self._solves:
            solver = getattr(block.get_reference_problem(), which, None)
            solver = getattr(solver, "solver", solver)
            if solver is not None and (reason := solver.getConvergedReason()) < 0:
                reasons = vars(type(solver).ConvergedReason)
                name = next((name for name, number in reasons.items() if number == reason), reason)
                kind = "Newton solve" if isinstance(solver, PETSc.SNES) else "linear solve"
                raise SolveError(f"a {kind} of the model did not converge ({name}). Check its {options}.")

    def _collect_garbage(self) -> None:
        self._uncollected_blocks += len(self.tape.get_blocks()) * len(self.functionals)
        if self._uncollected_blocks >= MAX_UNCOLLECTED_BLOCKS:
            self._uncollected_blocks = 0
            gc.collect(1)
            PETSc.garbage_cleanup(self.comm)

    def states(self) -> list[Any]:
        """The functions that are solved for, and that depend on the density."""
        solves = [block for block in self._solves if block in self._dependent]
        return list({id(one.output): one.output for one in blocks.outputs(solves)}.values())

    def publish(self, wanted: Sequence[Any] = ()) -> None:
        """Let the user's own functions show the last solve, since the tape works on copies of them.

        Those that are `wanted`, and that no functional depends on, are computed now.
        """
        replayed = self.tape.get_blocks()
        known = {id(one.output) for one in blocks.outputs(replayed)}
        ends = [one.block_variable for one in wanted if id(one) not in known and hasattr(one, "block_variable")]
        further = [one for one in blocks.upstream(self._taped, ends) if one in self._dependent and one not in replayed]
        with _solving():
            for block in further:
                block.recompute()
        for variable in (*blocks.outputs([*further, *replayed]), self.functionals[0].controls[0].block_variable):
            if isinstance(variable.output, dolfinx.fem.Function):
                variable.output.x.array[:] = variable.saved_output.x.array


@contextmanager
def _solving() -> Iterator[None]:
    try:
        with stop_annotating():
            yield
    except PETSc.Error as error:
        # The solver was asked to raise this.
        if error.ierr not in (71, 91):  # a zero pivot, and no convergence
            raise
        cause = str(error).strip().splitlines()[-1].partition("] ")[2]
        raise SolveError(f"a solve of the model failed ({cause or error.ierr}).") from None


def _reduced(given: Any, objective: Any, name: str) -> Any:
    if isinstance(given, ReducedFunctional):
        if [one.block_variable for one in given.controls] != [objective.controls[0].block_variable]:
            raise InputError(f"{name} has another control than the functional. Give both the same Control.")
        reduced = copy(given)
    elif hasattr(given, "block_variable"):
        reduced = ReducedFunctional(given, objective.controls[0], tape=objective.tape)
    else:
        raise InputError(
            f"{name} must be a ReducedFunctional, or a number from dolfinx_adjoint.assemble_scalar, "
            f"not {type(given).__name__}."
        )
    if not isinstance(reduced.functional, float):
        raise InputError(f"{name} must be one number, not a {type(reduced.functional).__name__}.")
    return reduced


def _is_used(constant: Any, feeding: list[Any], key: str) -> bool:
    is_taped = isinstance(constant, dolfinx_adjoint.Constant)
    if not (is_taped or isinstance(constant, dolfinx.fem.Constant)) or constant.ufl_shape:
        raise InputError(f"{key}: give a scalar Constant of DOLFINx or dolfinx-adjoint, not {type(constant).__name__}.")
    if is_taped:
        return any(constant.block_variable in block.get_dependencies() for block in feeding)
    return any(blocks.mentions(list(vars(block).values()), constant) for block in feeding)
