"""The whole design on rank 0, for what cannot be done block by block: sweeps through all layers, and far images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.batches import batches
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.optim.stages import Map, Pullback

# That of a grid which samples an unstructured mesh, over the side of a cube with its cells' mean volume.
RASTER_SPACING = 1.0


class WholeDesign:
    """Whole arrays are in the order of the cells' ids on rank 0, and empty on the others."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.ranks = mesh, mesh.ranks
        self._counts = self.ranks.collect(len(mesh.cell_ids))

    @cached_property
    def _gathered_ids(self) -> Indices:
        """All ranks ask for it together. Most studies never do, and so spare rank 0 the memory."""
        return self.ranks.gather(self.mesh.cell_ids)

    def gather(self, owned: NDArray[Any]) -> NDArray[Any]:
        gathered = self.ranks.gather(owned)
        whole = np.empty_like(gathered)
        whole[self._gathered_ids] = gathered
        return whole

    def scatter(self, whole: NDArray[Any]) -> NDArray[Any]:
        """What the other ranks give is ignored."""
        ids = self._gathered_ids
        if self.ranks.size == 1:
            return whole[ids]
        parts = np.split(whole[ids], np.cumsum(self._counts[:-1])) if self.ranks.rank == 0 else None
        return np.asarray(self.ranks.comm.scatter(parts))

    def apply(self, function: Callable[..., NDArray[Any]], *owned: NDArray[Any]) -> NDArray[Any]:
        """A function of whole arrays, from and to the owned cells."""
        wholes = [self.gather(one) for one in owned]
        return self.scatter(function(*wholes) if self.ranks.rank == 0 else wholes[0])

    def through(self, stage: Map, owned: Array) -> tuple[Array, Pullback]:
        """As `apply`, for a function with a pullback."""
        whole = self.gather(owned)
        output, pullback = stage(whole) if self.ranks.rank == 0 else (whole, np.asarray)
        return self.scatter(output), lambda seed: self.apply(pullback, seed)

    @cached_property
    def lattice(self) -> Lattice | None:
        """The regular grid that the cells are taken from, if there is one; also for a box or a mesh file."""
        mesh, ranks = self.mesh, self.ranks
        if mesh.lattice is not None or mesh.shape not in ("quadrilateral", "hexahedron"):
            return mesh.lattice
        offsets, extents = mesh.centres_at(slice(None)) - mesh.low, mesh.high - mesh.low
        counts = np.rint(extents / [2 * ranks.min(along) for along in offsets.T]).clip(1, 1e6)
        spacing = extents / counts
        off_centre = np.abs(offsets / spacing % 1 - 0.5).max(axis=1) > 0.01
        if ranks.any(off_centre | (np.abs(mesh.volumes / spacing.prod() - 1) > 0.01)):
            return None
        return Lattice(tuple(mesh.low), tuple(spacing), tuple(counts.astype(int).tolist()))

    @cached_property
    def indices(self) -> Indices:
        """A whole array: each cell's flat index in the lattice."""
        assert self.lattice is not None
        pieces = batches(max(len(self.mesh.cell_ids), 1), 2**16)
        return self.gather(np.concatenate([self.lattice.nearest_cells(self.mesh.centres_at(one)) for one in pieces]))

    def axis(self, letter: str, key: str) -> int:
        """The index among the mesh's axes of one of the file's."""
        frame = self.mesh.frame
        if letter not in frame.letters:
            raise InputError(f"{key}: the mesh is {frame}, and has no {letter}. Choose {' or '.join(frame.letters)}.")
        return frame.letters.index(letter)

    @cached_property
    def raster(self) -> "Raster":
        """The mesh's own grid; or else one that samples its cells."""
        if self.lattice is not None:
            return Raster(self.lattice, self.indices)
        from lgf_fem.geometry.nearest import inside

        mesh, centres = self.mesh, self.gather(self.mesh.centres_at(slice(None)))
        side = RASTER_SPACING * (self.ranks.sum(mesh.volumes) / mesh.cell_count) ** (1 / mesh.dimension)
        counts = np.ceil((mesh.high - mesh.low) / side).astype(int)
        lattice = Lattice(tuple(mesh.low), tuple((mesh.high - mesh.low) / counts), tuple(counts.tolist()))
        surface, indices = mesh.design_space.surface, np.arange(counts.prod() * (self.ranks.rank == 0))
        points = Raster(lattice, indices).centres
        points, indices = points[is_inside := inside(surface, points)], indices[is_inside]
        if not len(centres):
            return Raster(lattice, indices)
        return Raster(
            lattice,
            indices,
            scipy.spatial.KDTree(centres).query(points)[1],
            scipy.spatial.KDTree(points).query(centres)[1],
        )

    def layers(self, direction: str, key: str) -> "Layers":
        """Of the mesh's own grid."""
        axis = self.axis(direction[-1], key)
        if self.lattice is None:
            advice = "Give mesh.voxel_size, or use" if self.mesh.dimension == 3 else "Use"
            text = f"this rule needs a regular grid, and this is none. {advice} a mesh.box without simplices."
            raise InputError(f"{key}: {text}")
        return self.raster.layers(axis, is_reversed=direction.startswith("-"))


@dataclass(frozen=True)
class Raster:
    """The cells of a lattice that lie in the design space. Its arrays have an entry for each, on rank 0."""

    lattice: Lattice
    indices: Indices
    # Unless they are the mesh's own: the mesh's cell that is nearest to each, and the nearest to each of those.
    sources: Indices | None = None
    targets: Indices | None = None

    @property
    def steps(self) -> Indices:
        """A row for each axis."""
        return np.array(np.unravel_index(self.indices, self.lattice.counts, order="F"))

    @property
    def centres(self) -> Array:
        return self.lattice.origin + (self.steps.T + 0.5) * self.lattice.spacing

    def layers(self, axis: int, *, is_reversed: bool) -> "Layers":
        return Layers.across(axis, self.steps, self.lattice.counts, self.lattice.spacing, is_reversed=is_reversed)

    def sampled(self, whole: NDArray[Any]) -> NDArray[Any]:
        return whole if self.sources is None else whole[self.sources]

    def on_mesh(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self.targets is None else values[self.targets]

    def through(self, stage: Map, whole: Array) -> tuple[Array, Pullback]:
        """A function of this raster's arrays, from and to whole ones."""
        values, pullback = stage(self.sampled(whole))
        if (sources := self.sources) is None or (targets := self.targets) is None:
            return values, pullback

        def on_cells(seed: Array) -> Array:
            return np.bincount(sources, pullback(np.bincount(targets, seed, len(sources))), len(whole))

        return values[targets], on_cells


@dataclass(frozen=True)
class Layers:
    """Between whole arrays and grids whose first axis counts the layers. A grid is 0 where there is no cell."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    indices: Indices

    @classmethod
    def across(
        cls, axis: int, steps: Indices, counts: Sequence[int], spacing: Sequence[float], *, is_reversed: bool
    ) -> "Layers":
        """For the cells at these `steps` of a grid, which have a row for each axis."""
        order = [axis, *(other for other in range(len(counts)) if other != axis)]
        steps, shape = steps[order], tuple(counts[one] for one in order)
        if is_reversed:
            steps[0] = shape[0] - 1 - steps[0]
        return cls(shape, tuple(spacing[one] for one in order), np.ravel_multi_index(tuple(steps), shape))

    def grid(self, whole: NDArray[Any]) -> NDArray[Any]:
        grid = np.zeros(self.shape, dtype=whole.dtype)
        grid.ravel()[self.indices] = whole
        return grid

    def cells(self, grid: NDArray[Any]) -> NDArray[Any]:
        return grid.ravel()[self.indices]
