"""The design of a finished run, with the study and the design space that it was made in."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Array, Indices
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.geometry.body_fitted.level_set import Density
from lgf_fem.geometry.design_space import DesignSpace
from lgf_fem.geometry.design_space.of_mesh import design_space_of_mesh
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.geometry.surface import Surface
from lgf_fem.io import sources
from lgf_fem.problems.density.settings import DesignSettings
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.results import checkpoint, growth, migration, shape, stored
from lgf_fem.results.inventory import Inventory
from lgf_fem.results.shape import Shape
from lgf_fem.solid.body_fitted import SolidMesh, mesh_design, mesh_shape
from lgf_fem.solid.surface import closed_surface
from lgf_fem.study.config.identity import files_by_key, identity, pinned, spell_file
from lgf_fem.study.config.reading import Change, read_study
from lgf_fem.study.config.settings import Study

# The usual rounds of smoothing of a part's surface.
SMOOTHING = 20
_NO_PART = "only a topology study has a part to export or verify."


def surface_of(
    points: Array, cells: Indices, design_space: DesignSpace, settings: DesignSettings, *, mirror: bool = True
) -> Surface:
    planes = [plane.among(design_space.frame.axes) for plane in settings.symmetry if mirror]
    return closed_surface(points, cells, design_space.frame, planes, settings.thickness, design_space.slack)


def topology_of(study: Study, source: Path) -> Topology:
    if not isinstance(study.problem, Topology):
        raise InputError(f"{source}: {_NO_PART}")
    return study.problem


def require_verifiable(study: Study, source: Path) -> None:
    for load in topology_of(study, source).loads:
        if load.kind.acts_on_void:
            advice = " Only heat and flux can be verified." * load.kind.is_thermal
            text = "acts on the void too, so the part alone is another problem than the study's"
            raise InputError(f"{source}: a {load.kind.key} {text}.{advice}")


def _recorded(run: stored.StoredRun, resolved: Study) -> tuple[dict[str, Any], dict[str, Any]]:
    """The run's settings and its defaults, by dotted key, as far as they are known."""
    with suppress(InputError, OSError):
        if saved := checkpoint.load(run.folder):
            return saved.settings, saved.defaults
    return {}, migration.defaults_of_results(run.summary["format"], identity(resolved))


def _find_files(study: Study, folder: Path, known: dict[str, Any]) -> tuple[list[Change], list[Path]]:
    """The study's unchanged files by their keys, sought where they were and near the results; and the missing ones."""
    found: list[Change] = []
    missing = []
    near = folder.resolve(), *folder.resolve().parents[:2], Path.cwd()
    for key, file in files_by_key(study).items():
        candidates = [file, *(place / file.name for place in near)] if key in known else [file]
        same = [path for path in candidates if path.is_file() and known.get(key) in (None, spell_file(path))]
        found += [(key, str(path)) for path in same[:1]]
        missing += [] if same else [file]
    return found, missing


class Design:
    def __init__(self, folder: Path, changes: Sequence[Change] = ()) -> None:
        """`changes` may give it other loads, supports or another material."""
        if fixed := [key for key, _ in changes if key.startswith("mesh")]:
            raise InputError(f"--set {fixed[0]}: a design keeps the mesh that it was made on.")
        if Inventory.of(folder).kind == "verification":
            raise InputError(f"{folder}: this holds a verification, and no design. Its surface is part.stl.")
        self.folder, self.run = folder, stored.load(folder)
        resolved = read_study(folder / stored.RESOLVED, to_run=False)
        known, defaults = _recorded(self.run, resolved)
        files, self.missing = _find_files(resolved, folder, known)
        self.study = pinned(read_study(folder / stored.RESOLVED, [*files, *changes], to_run=False), defaults)
        if not isinstance(self.study.problem, DesignSettings):
            raise InputError(f"{folder}: {_NO_PART}")
        # The physics, which a design from a user's own model does not have here.
        self.topology = self.study.problem if isinstance(self.study.problem, Topology) else None
        self.settings = self.study.problem
        self.fields = self.run.fields
        # An export that verifies its part first cuts it once.
        self._parts: dict[tuple[bool, float | None, int, float | None], SolidMesh] = {}

    @property
    def mesh(self) -> MeshSettings | None:
        """The study's, if it has one, and all of its files are still as they were."""
        return None if self.missing or self.topology is None else self.study.mesh

    @property
    def lost(self) -> str:
        advice = f"Put the file that the run used into {self.folder}, or back in its place."
        return f"{self.missing[0]} is gone, or has changed since the run. {advice}"

    def analysable(self) -> Topology:
        """The study's physics, if that can be applied to the part."""
        if self.topology is None:
            raise InputError(
                f"{self.folder}: the loads and supports of this design are in the script that called lgf.design. "
                "Export its surface, and analyse that."
            )
        if self.mesh is None:
            raise InputError(f"{self.folder}: {self.lost}")
        require_verifiable(self.study, self.folder)
        return self.topology

    @cached_property
    def density(self) -> Density:
        return self.fields.density(self.settings)

    def growth(self) -> Growth | None:
        return growth.load(self.folder, len(self.density.lattice.counts))

    def shape(self, level: float | None = None, rounds: int = SMOOTHING) -> Shape | None:
        """What the shape stage has made of it. Any other way to cut than the usual one asks for the layout."""
        is_usual = (level, rounds) == (None, SMOOTHING)
        return shape.load(self.folder, lambda: len(self.density.lattice.counts)) if is_usual else None

    @cached_property
    def design_space(self) -> DesignSpace:
        """If the mesh file is lost, the result's cells stand for it."""
        with within(self.folder):
            if self.mesh is None:
                return design_space_of_mesh(self.fields.grid)
            return sources.design_space_of(self.mesh, fill=True, size=self.fields.facet_size(self.density))

    def solid_mesh(self, level: float | None = None, rounds: int = SMOOTHING) -> SolidMesh:
        """The body-fitted mesh of the folder's part."""
        stored_growth = self.growth()
        return self.meshed(self.shape(level, rounds), level, rounds).grown(stored_growth)

    def meshed(
        self, own: Shape | None, level: float | None = None, rounds: int = SMOOTHING, edge: float | None = None
    ) -> SolidMesh:
        """Of a shape of its `own`, or else of the layout."""
        if (key := (own is None, level, rounds, edge)) not in self._parts:
            space, settings = self.design_space, None if self.mesh is None else self.topology
            study = None if own is None else self.analysable()
            with within(self.folder):
                if own is None or study is None:
                    self._parts[key] = mesh_design(settings, space, self.density, level, rounds, edge)
                else:
                    self._parts[key] = mesh_shape(study, space, self.density, own.level_set, edge)
        return self._parts[key]

    def rough_surface(self, level: float | None, rounds: int, *, mirror: bool) -> Surface:
        """Cut from the cells as they are. It needs no remeshing, and follows the design space only as the cells do."""
        planes = self.run.study["problem"].get("symmetry", []) if mirror else []
        with within(self.folder):
            return self.fields.rough_surface(planes, self.settings.thickness, level).smoothed(rounds)
