"""`lgf verify`: analyses a part as a solid, and sets the figures beside the optimizer's and the limits."""

import gc
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core import memory
from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Ranks
from lgf_fem.geometry import simplices
from lgf_fem.geometry.carving.growth import Growth
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.topology.verification import growing
from lgf_fem.problems.topology.verification.analysis import analyse
from lgf_fem.problems.topology.verification.specimen import Carved, Specimen, whole_part
from lgf_fem.results import growth as growth_file
from lgf_fem.results import stl, stored, targets, vtk
from lgf_fem.results.inventory import GROWTH, REPORT, VERIFIED, Inventory, Kind
from lgf_fem.study.design import Design, surface_of, topology_of
from lgf_fem.study.destination import Destination
from lgf_fem.study.inputs import named_files, require_apart
from lgf_fem.study.judgement import judged
from lgf_fem.study.reading import Change, read_study
from lgf_fem.study.settings import Study
from lgf_fem.study.strengthening import Strengthening


@dataclass(frozen=True)
class Request:
    """`source` is a results folder or a study file. Only a run's own design, in its own folder, needs no `output`."""

    source: Path
    output: Path | None = None
    part: Path | None = None
    cell_size: float | None = None
    changes: Sequence[Change] = ()
    force: bool = False
    # Whether a run's own part may grow, anew, where it passes a limit on stress, and is checked on a finer mesh.
    grow: bool = False

    @property
    def subject(self) -> str:
        return self.part.name if self.part else "design" if self.source.is_dir() else "room"

    @property
    def folder(self) -> Path:
        if self.output is not None:
            return self.output
        if self.source.is_dir() and self.part is None and not self.changes:
            return self.source
        return Path("results", f"{(self.part or self.source).resolve().stem}-verify")


def verify(request: Request, ranks: Ranks, say: Callable[[str], None]) -> dict[str, Any]:
    """Returns what verify.json holds."""
    began, subject = time.perf_counter(), _Subject(request)
    study, summary = ranks.on_root(subject.read)
    with Destination(request.folder).claimed(ranks):
        kind = ranks.on_root(lambda: _admit(request, study))
        say("Meshing the part at second order.")
        cells, edge = ranks.on_root(lambda: subject.mesh(study), slow=True)
        say(f"Solving on {cells:,} cells, with edges of about {edge:.2g}; --cell-size sets that.")
        gc.collect()
        memory.release()
        meshed = time.perf_counter()
        with within(request.source):
            found = analyse(subject.specimen, ranks, say)
            if request.grow and (settings := topology_of(study, request.source)).limits_stress:
                strengthening = Strengthening(request.source, subject.carved, settings, ranks, say)
                found = strengthening.run(found)
                ranks.on_root(lambda: subject.take_on(strengthening.growth, settings), slow=True)
        steps = ranks.on_root(lambda: subject.carved.growth_steps if subject.carved else 0)
        content = judged(request.subject, found, summary, steps)
        content["seconds"] = {"mesh": meshed - began, "solve": time.perf_counter() - meshed}
        ranks.on_root(lambda: _clear(request, kind, has_grown=subject.growth is not None))
        vtk.write_whole(request.folder / "verify.vtu", found.part, {}, found.fields)
        ranks.on_root(lambda: _finish(request.folder, subject, content))
    if study.output.pictures:
        from lgf_fem.results.report import write_report

        ranks.on_root(lambda: write_report(request.folder), slow=True)
    return ranks.on_root(lambda: content)


@dataclass
class _Subject:
    """What is verified. Only rank 0 calls its methods, and so holds a design and a specimen."""

    request: Request
    design: Design | None = None
    carved: Carved | None = None
    specimen: Specimen | None = None
    # If it has grown just now.
    growth: Growth | None = None

    def read(self) -> tuple[Study, dict[str, Any] | None]:
        """The study; and the run's summary, if its own design is verified under its own loads."""
        request = self.request
        if not request.source.is_dir():
            study = read_study(request.source, request.changes)
            topology_of(study, request.source)
            return study, None
        design = Design(request.source, request.changes)
        design.analysable()
        self.design = design if request.part is None else None
        return design.study, design.run.summary if self.design and not request.changes else None

    def mesh(self, study: Study) -> tuple[int, float]:
        """Returns the number of cells, and the median length of their edges."""
        request, settings = self.request, topology_of(study, self.request.source)
        if (design := self.design) is not None:
            self.carved = (design.ungrown if request.grow else design.carved)(edge=request.cell_size)
        carved = self.carved
        with within(request.source):
            specimen = (
                carved.specimen(settings)
                if carved
                else whole_part(study.mesh, settings, request.part, request.cell_size)
            )
        self.design, self.specimen = None, specimen
        ends = specimen.points[simplices.sides_of(specimen.cells, 2)]
        return len(specimen.grid.cells), float(np.median(simplices.sizes(ends)))

    def take_on(self, growth: Growth | None, settings: Topology) -> None:
        if growth is not None and self.carved is not None:
            self.growth, self.carved = growth, self.carved.grown(growth)
            self.specimen = self.carved.specimen(settings)


def require_part_free(folder: Path, force: bool) -> None:
    """An earlier `lgf export` may have been given the name of the verified part."""
    if folder.is_dir() and "part.stl" not in Inventory.of(folder).names:
        targets.require_replaceable(folder / "part.stl", force, "lgf verify")


def require_growth_free(folder: Path, study: Study) -> None:
    if isinstance(study.problem, Topology) and growing.may_grow(study.problem):
        Inventory.of(folder).require_free([GROWTH])


def _admit(request: Request, study: Study) -> Kind:
    folder, found = request.folder, Inventory.of(request.folder)
    if folder.resolve() == request.source.resolve() and request.part is None and not request.changes:
        kind: Kind = "run"
    else:
        kind = "verification"
        if found.kind == "run":
            raise InputError(
                f"{folder}: this folder holds a run, and only its own design is verified there. Choose another with -o."
            )
        if found.kind == kind and not request.force:
            raise InputError(
                f"{folder}: the folder holds a verification. Add --force to replace it, or choose another with -o."
            )
        Destination(folder, force=request.force).inspect(kind)
    require_part_free(folder, request.force)
    found.require_free(["verify.json", "verify.vtu", *[REPORT] * study.output.pictures])
    if request.grow:
        require_growth_free(folder, study)
    inputs = [request.source, *named_files([study.mesh, study.problem.resumed()]), *filter(None, [request.part])]
    require_apart(inputs, [folder / name for name in VERIFIED])
    return kind


def _clear(request: Request, kind: Kind, *, has_grown: bool) -> None:
    found = Inventory.of(request.folder)
    found.enter(kind, [*VERIFIED, *[GROWTH] * has_grown])
    found.remove([*VERIFIED, REPORT, *[GROWTH] * request.grow])


def _finish(folder: Path, subject: _Subject, content: dict[str, Any]) -> None:
    """verify.json comes last: a folder that has one has the rest."""
    specimen = subject.specimen
    assert specimen is not None
    if subject.growth is not None:
        growth_file.save(folder, subject.growth)
    surface = surface_of(specimen.points, specimen.cells, specimen.room, specimen.settings)
    content["notes"] += stl.write(surface, folder / "part.stl")
    stored.write_json(folder / "verify.json", content)
