"""The user's model as a function of a density on our own partition of the mesh."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lgf_fem.backends.assembled.mesh import DistributedMesh
from lgf_fem.core.errors import SolveError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.adapters.functional import restore_tape, save_tape
from lgf_fem.physics.response_value import ResponseValue
from lgf_fem.problems.user_model.mesh_copy import MeshCopy, Redistribution
from lgf_fem.problems.user_model.replay import Replay
from lgf_fem.problems.user_model.settings import UserModelSettings

# How often the step from one design to the next may be bisected for Newton's method.
MAX_HALVINGS = 3


class UserPhysics:
    """Its values are the objective, and then each further functional."""

    def __init__(
        self,
        settings: UserModelSettings,
        replay: Replay,
        mesh_copy: MeshCopy,
        mesh: DistributedMesh,
        count_solves: Callable[[int], None],
    ) -> None:
        """`count_solves` is told of solves that are no steps of the optimizer."""
        self.settings, self.replay, self.mesh, self.count_solves = settings, replay, mesh, count_solves
        space = replay.density.function_space
        self.on_nodes = space.ufl_element().degree == 1
        # For each entry of the control, the id of its cell or node.
        user_ids = np.zeros(len(replay.density.x.array), dtype=np.int64)
        user_ids[space.dofmap.list] = mesh_copy.corner_ids if self.on_nodes else mesh_copy.cell_ids[:, None]
        self.ids = mesh.node_ids[: mesh.owned] if self.on_nodes else mesh.cell_ids
        self._to_user = Redistribution(self.ids, user_ids, mesh.ranks)
        self._from_user = Redistribution(user_ids[: space.dofmap.index_map.size_local], self.ids, mesh.ranks)
        # The density and the penalty of the solution that the tape holds.
        as_taped = replay.functionals[0].controls[0].tape_value().x.array
        self._on_tape = self._from_user(as_taped).astype(float), settings.penalty[1]

    def values_as_taped(self) -> list[float]:
        """Solved anew, with the density and the constants as they are."""
        return self.replay.values(self._to_user(self._on_tape[0]))

    def values_with(self, index: int, value: float) -> list[float]:
        """As taped, but for the value of one parameter."""
        parameters = self.settings.parameters_at(self._on_tape[1])
        self.replay.set_constants([*parameters[:index], value, *parameters[index + 1 :]])
        return self.values_as_taped()

    def _replayed(self, density: Array, penalty: float) -> list[float]:
        """If this fails, the tape stays as it was, and with it the start of Newton's method."""
        before = save_tape(self.replay.tape)
        self.replay.set_constants(self.settings.parameters_at(penalty))
        try:
            values = self.replay.values(self._to_user(density.clip(0, 1)))
        except SolveError:
            restore_tape(before)
            raise
        self._on_tape = density, penalty
        return values

    def values(self, density: Array, penalty: float, halvings: int = MAX_HALVINGS) -> list[float]:
        """Where Newton's method does not converge from the last solution, the step from there is bisected."""
        last_density, last_penalty = self._on_tape
        try:
            return self._replayed(density, penalty)
        except SolveError:
            if not (halvings and self.replay.is_nonlinear):
                raise
        self.count_solves(2)
        self.values((last_density + density) / 2, (last_penalty + penalty) / 2, halvings - 1)
        return self.values(density, penalty, halvings - 1)

    def responses(self, density: Array, penalty: float, halvings: int = MAX_HALVINGS) -> list[ResponseValue]:
        values = self.values(density, penalty, halvings)
        return list(map(ResponseValue, values, map(self._from_user, self.replay.gradients())))

    def snapshot(self) -> Any:
        return save_tape(self.replay.tape), self._on_tape

    def restore(self, snapshot: Any) -> None:
        tape, self._on_tape = snapshot
        restore_tape(tape)

    @contextmanager
    def trial(self, solves: int) -> Iterator[None]:
        """For so many solves that are counted, and leave the tape as it was."""
        self.count_solves(solves)
        snapshot = self.snapshot()
        try:
            yield
        finally:
            self.restore(snapshot)
