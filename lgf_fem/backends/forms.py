"""What both engines ask of DOLFINx and UFL."""

import tempfile
from typing import Any

import lgf_fem.backend  # noqa: F401

# isort: split
import dolfinx
import ufl
from cffi import VerificationError

from lgf_fem.backends import Form
from lgf_fem.core.errors import SolveError


def compile_form(form: Any) -> Any:
    try:
        return _compiled(form)
    except VerificationError as error:
        if not str(error).startswith(("CompileError", "LinkError")):
            raise
        raise SolveError(
            "DOLFINx cannot compile its forms. It needs a working C compiler and Python's headers: install them "
            "(on Debian: gcc python3-dev), or name a compiler in CC."
        ) from error


def _compiled(form: Any) -> Any:
    try:
        return dolfinx.fem.form(form)
    except (OSError, RuntimeError):
        # A run that was killed while compiling leaves a lock in the cache, or the cache is read-only.
        with tempfile.TemporaryDirectory() as cache:
            return dolfinx.fem.form(form, jit_options={"cache_dir": cache})


def space_on(mesh: Any, block_size: int) -> Any:
    """Functions of the mesh's own order, with `block_size` components."""
    order = int(mesh.ufl_domain().ufl_coordinate_element().degree)
    return dolfinx.fem.functionspace(mesh, ("Lagrange", order, () if block_size == 1 else (block_size,)))


def on_mesh(form: Form, mesh: Any, block_size: int) -> Any:
    space = space_on(mesh, block_size)
    return form(mesh, ufl.TrialFunction(space), ufl.TestFunction(space))


def constant(mesh: Any, value: float) -> Any:
    """A number in a form whose change does not compile the form anew."""
    return dolfinx.fem.Constant(mesh, float(value))


def laplacian(mesh: Any, u: Any, v: Any) -> Any:
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def mass(mesh: Any, u: Any, v: Any) -> Any:
    return ufl.inner(u, v) * ufl.dx
