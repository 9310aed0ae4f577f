"""The vector types that users bring, as this rank's owned entries in a flat array."""

import sys
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Ranks


def is_petsc(thing: object, kind: str) -> bool:
    # Whoever holds a PETSc object has imported PETSc already.
    module = sys.modules.get("petsc4py.PETSc")
    return module is not None and isinstance(thing, getattr(module, kind))


def real_numbers(value: Any, name: str) -> Array:
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, not {type(value).__name__}.") from None


class VectorLayout(ABC):
    """Converts between one user's vectors and flat arrays. Both ways copy."""

    ranks: Ranks
    owned: int
    # How many bounds a list has that gives one for each variable or control. None if the ranks would disagree.
    parts: int | None

    @abstractmethod
    def read(self, vector: Any, name: str) -> Array: ...

    @abstractmethod
    def write(self, x: Array) -> Any: ...

    def tidy(self) -> None:  # noqa: B027
        """Free the vectors that nobody holds any more. Collective."""

    def bound(self, value: Any, name: str, default: float = np.inf) -> Array | float:
        """A number, or one for each variable, where `default` takes the place of None."""
        if isinstance(value, list | tuple) and any(entry is None for entry in value):
            value = [default if entry is None else entry for entry in value]
        return float(value) if isinstance(value, int | float | np.number) else self.read(value, name)

    def _flat(self, entries: Any, name: str) -> Array:
        flat = real_numbers(entries, name).ravel()
        if len(flat) != self.owned:
            raise InputError(f"{name} has {len(flat)} entries where the variables have {self.owned}.")
        return flat


class ArrayLayout(VectorLayout):
    def __init__(self, like: Any) -> None:
        self.shape = real_numbers(like, "x0").shape
        self.ranks, self.owned = Ranks(), int(np.prod(self.shape))
        self.parts = self.owned

    def read(self, vector: Any, name: str) -> Array:
        flat = self._flat(vector, name)
        if np.ndim(vector) > 1 and np.squeeze(vector).shape != np.squeeze(flat.reshape(self.shape)).shape:
            raise InputError(f"{name} has shape {np.shape(vector)} where the variables have {self.shape}.")
        return flat

    def write(self, x: Array) -> Array:
        return x.reshape(self.shape).copy()


class VecLayout(VectorLayout):
    def __init__(self, like: Any) -> None:
        self.like = like
        self.ranks, self.owned = Ranks(like.comm.tompi4py()), like.getLocalSize()
        self.parts = self.owned if self.ranks.size == 1 else None

    def read(self, vector: Any, name: str) -> Array:
        return self._flat(vector.array_r if is_petsc(vector, "Vec") else vector, name)

    def write(self, x: Array) -> Any:
        vector = self.like.duplicate()
        vector.array_w[:] = x
        with vector.localForm() as local:
            ghosted = bool(local)
        if ghosted:
            vector.ghostUpdate()
        return vector

    def tidy(self) -> None:
        # petsc4py only queues parallel objects for destruction, so that all ranks free them together.
        sys.modules["petsc4py.PETSc"].garbage_cleanup(self.like.comm)
