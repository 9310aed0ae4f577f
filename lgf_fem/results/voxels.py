"""The result of a run on voxels, read one field at a time and without the cells' corners.

A general reader would take ten times the memory of the field that a picture or an export needs.
"""

import base64
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.lattice import Lattice
from lgf_fem.geometry.surface import Surface
from lgf_fem.geometry.voxel_surface import grid_surface, mirrored_grid
from lgf_fem.results import archive
from lgf_fem.results.fields import FLAT_VIEWS, SOFT_BETA, StoredFields, batches_of

if TYPE_CHECKING:
    from lgf_fem.backends.mesh import Mesh
    from lgf_fem.geometry.body_fitted.level_set import Density
    from lgf_fem.problems.density.settings import DesignSettings

# The bytes that are searched for tags at once.
SEARCH_BYTES = 2**22
# Up to so many voxels, members of one voxel are usual, and the design is cut on a finer lattice that can hold them.
MAX_COARSE_VOXELS = 20_000
# A surface that crosses more voxels than this would take over ten minutes to remesh.
MAX_CROSSED_VOXELS = 250_000


@dataclass(frozen=True)
class _Entry:
    """An array of the file: its type, and where its text starts."""

    dtype: np.dtype[Any]
    components: int
    start: int


class VoxelFields(StoredFields):
    fits_design_space = False
    renderer = "portrait"
    dimension = 3

    def __init__(self, path: Path, lattice: Lattice) -> None:
        super().__init__(path)
        self.lattice = lattice

    @property
    def names(self) -> list[str]:
        return [name for wanted in ("CellData", "PointData") for section, name in self._entries if section == wanted]

    def field(self, name: str) -> Array:
        """On the whole grid's cells or nodes, indexed [z][y][x]. A vector gives its length, and what is absent 0."""
        section = "CellData" if ("CellData", name) in self._entries else "PointData"
        shape = tuple(count + (section == "PointData") for count in self.lattice.counts[::-1])
        pieces = (np.linalg.norm(one, axis=1) if one.ndim > 1 else one for one in self._pieces(section, name))
        with self._opened():
            values = np.concatenate([piece.astype(np.float32) for piece in pieces])
            if len(values) == prod(shape):
                return values.reshape(shape)
            whole = np.zeros(shape, dtype=np.float32)
            whole[*self._grid_indices(section).T] = values
            return whole

    def material(self) -> Array:
        """The share of each cell that the design takes. `fill` is the share that the design space takes."""
        return self.field("density") * self.field("fill") if "fill" in self.names else self.field("density")

    def flat_views(self, name: str) -> tuple[list[Array], Array, Array]:
        values = self.field(name)
        return [values.mean(axis=across + up - 1) for across, up in FLAT_VIEWS], *self.lattice.bounds()

    def to_pyvista(self, name: str) -> Any:
        import pyvista

        lattice = self.lattice
        image = pyvista.ImageData(dimensions=np.add(lattice.counts, 1), spacing=lattice.spacing, origin=lattice.origin)
        for field in {"density", name}:
            image[field] = (self.material() if field == "density" else self.field(field)).ravel()
        return image

    def density(self, settings: "DesignSettings") -> "Density":
        from lgf_fem.geometry.body_fitted.level_set import Density
        from lgf_fem.problems.density.projection import softened

        values, is_projected = self.field("density"), settings.projection > SOFT_BETA
        fill = self.field("fill") if "fill" in self.names else np.ones_like(values)
        # Rules that reshape leave steps in the field.
        is_smooth = settings.is_gradual and not settings.manufacturing.reshapes and is_projected
        if is_projected and not is_smooth and np.count_nonzero(fill) <= MAX_COARSE_VOXELS:
            return super().density(settings)
        smooth = softened(values, settings.projection, SOFT_BETA) if is_smooth else None
        density = Density.of_voxels(values, fill, self.lattice, smooth)
        return density.cut_at_half() if is_projected else density

    def facet_size(self, density: "Density") -> None:
        return None

    def is_too_fine_to_remesh(self) -> bool:
        is_solid = self.field("density") > 0.5
        return sum(int(np.count_nonzero(np.diff(is_solid, axis=axis))) for axis in range(3)) > MAX_CROSSED_VOXELS

    def rough_surface(self, planes: list[dict[str, float]], thickness: float, level: float | None) -> Surface:
        return grid_surface(*mirrored_grid(self.material(), self.lattice, planes), level)

    def design_on(self, mesh: "Mesh") -> Array:
        if mesh.dimension == 3:
            self._require_same_box(mesh, *self.lattice.bounds())
            # If no voxel is absent, a cell's index in the file follows from its position.
            count = mesh.ranks.on_root(lambda: sum(map(len, self._pieces("CellData", "design"))))
            if count == prod(self.lattice.counts):
                nearest = [self.lattice.nearest_cells(mesh.centres_at(batch)) for batch in batches_of(mesh)]
                return archive.take(self._pieces("CellData", "design"), np.concatenate(nearest))
        return super().design_on(mesh)

    def _pieces(self, section: str, name: str) -> Iterator[NDArray[Any]]:
        """The array's rows, in the order of the file: a header lists the sizes of zlib blocks, all in base64."""
        with self._opened() as file:
            entry = self._entries[section, name]
            file.seek(entry.start)
            count = int(np.frombuffer(base64.b64decode(file.read(12))[:8], "<u8")[0])
            file.seek(entry.start)
            sizes = np.frombuffer(base64.b64decode(file.read(_encoded(8 * (3 + count)))), "<u8")[3:].tolist()
            waiting = b""
            for size in sizes:
                waiting += base64.b64decode(file.read(_encoded(max(size - len(waiting), 0))))
                values, waiting = np.frombuffer(zlib.decompress(waiting[:size]), entry.dtype), waiting[size:]
                yield values.reshape(-1, entry.components) if entry.components > 1 else values

    def _grid_indices(self, section: str) -> Indices:
        """Along z, y and x, for each node or cell that is present."""
        origin, spacing = self.lattice.origin, self.lattice.spacing
        steps = [np.rint((points - origin) / spacing).astype(np.int32) for points in self._pieces("Points", "Points")]
        nodes = np.concatenate(steps)[:, ::-1]
        if section == "PointData":
            return nodes
        return np.concatenate([nodes[corners[::8]] for corners in self._pieces("Cells", "connectivity")])

    @cached_property
    def _entries(self) -> dict[tuple[str, str], _Entry]:
        entries, section = {}, ""
        with self._opened() as file:
            for tag, end in _tags(file):
                if tag.startswith(b"<DataArray"):
                    given = ElementTree.fromstring(tag + b"</DataArray>").attrib
                    components = int(given.get("NumberOfComponents", 1))
                    entries[section, given["Name"]] = _Entry(np.dtype(given["type"].lower()), components, end)
                elif opening := re.match(rb"<(\w+)", tag):
                    section = opening[1].decode()
            if tag != b"</VTKFile>":
                raise ValueError("cut off")
        return entries

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as file:
                yield file
        except InputError:
            raise
        except Exception:  # damage shows as an error of base64, zlib, XML or NumPy
            raise InputError(f"{self.path}: the file is missing or damaged.") from None


def _encoded(length: int) -> int:
    return 4 * -(-length // 3)


def _tags(file: IO[bytes]) -> Iterator[tuple[bytes, int]]:
    """Each tag, and the offset after it. Neither base64 nor our attributes hold an angle bracket."""
    offset = 0
    while text := file.read(SEARCH_BYTES):
        done = 0
        while (start := text.find(b"<", done)) >= 0:
            if b">" not in text[start : start + 2**12]:
                text += file.read(2**12)
            done = text.index(b">", start) + 1
            yield text[start:done], offset + done
        offset += len(text)
