"""`lgf verify`: analyses a part as a solid, and gives a verdict on it."""

import gc
import hashlib
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import BrokenPart, InputError, within
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Ranks, RootOnly
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.geometry.surface import Surface
from lgf_fem.io.writers import stl
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.results import earlier_part, stored, targets, verification, vtk
from lgf_fem.results import shape as shape_file
from lgf_fem.results.destination import Destination
from lgf_fem.results.folder import Drafts
from lgf_fem.results.inventory import PART, REPORT, SHAPE, STEP, VERIFIED, Inventory, Kind
from lgf_fem.results.shape import Shape
from lgf_fem.results.stored import UNFINISHED
from lgf_fem.runtime import memory
from lgf_fem.solid.analysis import analyse
from lgf_fem.solid.analysis_model import AnalysisModel, remeshed_part, whole_part
from lgf_fem.solid.body_fitted import SolidMesh
from lgf_fem.solid.finer import FinerMesh, add_finer
from lgf_fem.solid.records import Analysis, Overload
from lgf_fem.study.config.inputs import named_files, require_apart
from lgf_fem.study.config.reading import Change, read_study
from lgf_fem.study.config.settings import Study
from lgf_fem.study.part import step
from lgf_fem.study.part.design import SMOOTHING, Design, surface_of, topology_of
from lgf_fem.study.part.rules import broken_shares
from lgf_fem.study.part.verdict import broken, judged, overloads_of_shape


@dataclass(frozen=True)
class Request:
    """`source` is a results folder or a study file. Only a run's own design, in its own folder, needs no `output`."""

    source: Path
    output: Path | None = None
    part: Path | None = None
    cell_size: float | None = None
    changes: Sequence[Change] = ()
    force: bool = False
    # Whether a run's part is replaced: by this shape, or else by the cut of its layout.
    is_new_part: bool = False
    shape: Shape | None = None
    # A trial of a part that exceeds a limit ends as soon as that is known, and writes nothing.
    is_trial: bool = False
    # Why a run's part is cut from its layout, though it should have been shaped.
    notes: Sequence[Note] = ()
    # How a design is cut, as in `lgf export`.
    level: float | None = None
    rounds: int = SMOOTHING

    @property
    def subject(self) -> str:
        return self.part.name if self.part else "design" if self.source.is_dir() else "room"

    @property
    def is_own_design(self) -> bool:
        """Whether it is a run's design under that run's loads."""
        return self.source.is_dir() and self.part is None and not self.changes

    @property
    def folder(self) -> Path:
        name = (self.part or self.source).resolve().stem
        return self.output or (self.source if self.is_own_design else Path("results", f"{name}-verify"))

    @property
    def is_in_place(self) -> bool:
        return self.is_own_design and self.folder.resolve() == self.source.resolve()


def verify(request: Request, ranks: Ranks, say: Callable[[str], None], design: Design | None = None) -> dict[str, Any]:
    """Writes the verification, and returns what verify.json holds. `design` is the request's, if it is open already."""
    return verify_with_overloads(request, ranks, say, design)[0]


def verify_with_overloads(
    request: Request, ranks: Ranks, say: Callable[[str], None], design: Design | None = None
) -> tuple[dict[str, Any], dict[str, Overload]]:
    """Also returns the limits that the part exceeds, by their keys."""
    subject = RootOnly(ranks, lambda: _Subject(request, design))
    study = subject.broadcast(lambda one: one.study)
    with Destination(request.folder).claimed(ranks):
        kind = ranks.on_root(lambda: _admit(request, study))
        found, content = _judge(subject, request, study, say)
        settings = topology_of(study, request.source)
        overloads = {} if found is None else found.overloads() | overloads_of_shape(content, settings)
        if request.is_trial and overloads:
            return content, overloads
        with Drafts(request.folder) as drafts:
            if found is not None:
                vtk.write_whole(drafts.of("verify.vtu"), found.mesh, {}, found.fields)
            if request.is_new_part and found is not None and study.mesh.is_cad:
                say("Making its CAD solid.")
                subject.broadcast(lambda one: _add_step(one, content, drafts), slow=True)
            subject.broadcast(lambda one: _store(one, kind, content, drafts))
    if study.output.pictures:
        from lgf_fem.view.pages.report import write_report

        ranks.on_root(lambda: write_report(request.folder), slow=True)
    return ranks.on_root(lambda: (content, overloads))


def verdict_on(request: Request, ranks: Ranks, say: Callable[[str], None], design: Design) -> dict[str, Any]:
    """As `verify`, but nothing is written."""
    subject = RootOnly(ranks, lambda: _Subject(request, design))
    return _judge(subject, request, subject.broadcast(lambda one: one.study), say)[1]


def _judge(
    subject: "RootOnly[_Subject]", request: Request, study: Study, say: Callable[[str], None]
) -> tuple[Analysis | None, dict[str, Any]]:
    began = time.perf_counter()
    settings = topology_of(study, request.source)
    say("Meshing the part at second order.")
    try:
        model = subject.map(_Subject.mesh, slow=True)
    except BrokenPart as error:
        if request.subject != "design":
            raise
        seconds = {"mesh": time.perf_counter() - began}
        return None, broken(request.subject, str(error), settings) | {"seconds": seconds}
    cells, edge = model.broadcast(lambda one: (len(one.grid.cells), one.median_edge))
    say(f"Solving on {cells:,} cells, with edges of about {edge:.2g}; --cell-size sets that.")
    gc.collect()
    memory.release()
    meshed = time.perf_counter()
    with within(request.source):
        found = _analysed(subject, model, settings, say, is_trial=request.is_trial)
    found.mesh.notes.add(*request.notes)
    summary, earlier, facts = subject.broadcast(lambda one: (one.summary, one.earlier(), one.facts()), slow=True)
    of_layout = subject.broadcast(lambda one: one.design.run.summary["metrics"] if one.design else None)
    content = judged(request.subject, found, settings, summary, earlier, facts, of_layout)
    return found, content | {"seconds": {"mesh": meshed - began, "solve": time.perf_counter() - meshed}}


def _analysed(
    subject: "RootOnly[_Subject]",
    model: RootOnly[AnalysisModel],
    settings: Topology,
    say: Callable[[str], None],
    *,
    is_trial: bool,
) -> Analysis:
    """Modes cost the most. So a trial seeks them last, and only if its stress holds on both meshes."""
    defers_modes = is_trial and settings.limits_stress and not (settings.vibrates or settings.buckles)
    found = analyse(model, say, with_modes=not defers_modes)
    if not settings.limits_stress or (is_trial and not found.meets_limits) or subject.broadcast(_Subject.was_checked):
        return found
    first, growth = subject.map(lambda one: one.ungrown, slow=True), subject.map(lambda one: one.growth)
    add_finer(found, on_finer := FinerMesh(first, growth, settings).check(found, say))
    if defers_modes and found.meets_limits:
        add_finer(found := analyse(model, lambda _: None), on_finer)
    return found


class _Subject:
    """What is verified: a run's design, a study's whole design space, or another part under a study's loads."""

    def __init__(self, request: Request, design: Design | None) -> None:
        if request.source.is_dir():
            design = design or Design(request.source, request.changes)
            design.analysable()
        self.study = design.study if design else read_study(request.source, request.changes)
        self.request = request
        self.design = design if request.part is None else None
        self.settings = topology_of(self.study, request.source)
        self.model: AnalysisModel | None = None
        self.growth: Growth | None = None
        self.shape = request.shape
        if self.design is not None and not request.is_new_part:
            self.growth, self.shape = self.design.growth(), self.design.shape(request.level, request.rounds)

    @property
    def summary(self) -> dict[str, Any] | None:
        """The optimizer's figures, if a run's own part is verified under its own loads."""
        if self.design is None or not self.request.is_own_design:
            return None
        return self.design.run.summary | (self.shape.figures if self.shape else {})

    def facts(self) -> dict[str, Any]:
        """What verify.json says of how the part was made, and what is measured on its surface."""
        assert self.model is not None
        facts = {"growth_steps": self.growth.steps if self.growth else 0, "fingerprint": self.fingerprint()}
        breaks = broken_shares(self.ungrown, self.settings) if self.shape else {}
        space = self.model.study_space.volume * self.settings.thickness
        return facts | {
            "shape_solves": self.shape.figures["solves"] if self.shape else 0,
            "breaks": {rule: share for rule, (share, _) in breaks.items()},
            "breaks_near": {rule: place for rule, (share, place) in breaks.items() if share},
            "design_space_volume": space,
        }

    def fingerprint(self) -> str | None:
        """The same for each verification of one part under one study."""
        if self.summary is None:
            return None
        growth = None if self.growth is None else (self.growth.steps, f"{np.abs(self.growth.shifts).sum():.6g}")
        cut = self.request.level, self.request.rounds
        # A shape that is solved again can differ in its objective's last digits, but not in its surface.
        design = self.shape.level_set.coefficients.tobytes() if self.shape else self.summary["objective"]
        facts = design, cut, growth, self.settings.held_in_plane, self.settings.held_on_symmetry
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]

    def earlier(self) -> dict[str, Any] | None:
        """The last verification of this very part in its run's folder."""
        with suppress(InputError):
            last = verification.load(self.request.folder) if self.request.is_in_place else None
            return last if last and last["fingerprint"] == self.fingerprint() else None
        return None

    def was_checked(self) -> bool:
        """Whether a finer mesh has judged each stress of this part, and there is no other mesh to try."""
        if self.request.is_new_part or self.request.cell_size is not None or (last := self.earlier()) is None:
            return False
        known = {(row["key"], row["limit"]) for row in last["limits"] if row["finer"] is not None}
        stresses = [(k, one) for k, one in enumerate(self.settings.constraints) if one.kind.needs_stress]
        return all((f"problem.constraints[{k}].{one.kind.key}", one.bound) in known for k, one in stresses)

    @cached_property
    def ungrown(self) -> SolidMesh:
        request = self.request
        if self.design is not None:
            return self.design.meshed(self.shape, request.level, request.rounds, request.cell_size)
        return remeshed_part(self.study.mesh, self.settings, request.part, request.cell_size)

    def mesh(self) -> AnalysisModel:
        request = self.request
        if self.design is None:
            with within(request.source):
                self.model = whole_part(self.study.mesh, self.settings, request.part, request.cell_size)
        else:
            self.model = AnalysisModel.of(self.ungrown.grown(self.growth), self.settings)
        return self.model

    def surface(self) -> Surface:
        assert self.model is not None
        part = self.ungrown.delivered() if self.shape else self.model
        return surface_of(part.points, part.cells, self.model.design_space, self.settings)


def require_part_free(folder: Path, force: bool) -> None:
    """An earlier `lgf export` may have been given the name of the verified part."""
    if folder.is_dir() and "part.stl" not in Inventory.of(folder).names:
        targets.require_replaceable(folder / "part.stl", force, "lgf verify")


def _inputs(request: Request, study: Study) -> list[Path]:
    return [request.source, *named_files([study.mesh, study.problem.resumed()]), *filter(None, [request.part])]


def _admit(request: Request, study: Study) -> Kind:
    folder, found = request.folder, Inventory.of(request.folder)
    kind: Kind = "run" if request.is_in_place else "verification"
    if kind == "verification":
        if found.kind == "run":
            text = "this folder holds a run, and only its own design is verified there"
            raise InputError(f"{folder}: {text}. Choose another with -o.")
        if found.kind == kind and not request.force:
            advice = "Add --force to replace it, or choose another with -o."
            raise InputError(f"{folder}: the folder holds a verification. {advice}")
        Destination(folder, force=request.force).inspect(kind)
    require_part_free(folder, request.force)
    found.require_free(["verify.json", "verify.vtu", *[REPORT] * study.output.pictures])
    found.require_free([SHAPE] if request.shape else [])
    require_apart(_inputs(request, study), [folder / name for name in VERIFIED])
    return kind


def _add_step(subject: _Subject, content: dict[str, Any], drafts: Drafts) -> None:
    """The part and its verdict stand without it, so nothing here ends a run."""
    assert subject.design is not None
    try:
        Inventory.of(subject.request.folder).require_free([STEP])
        require_apart(_inputs(subject.request, subject.study), [subject.request.folder / STEP])
        step.write(solid := step.step_of(subject.design, subject.ungrown), drafts.of(STEP))
        content["notes"].append(f"{STEP} is {step.described(solid)}")
    except InputError as error:
        content["notes"].append(text := f"There is no {STEP}: {error}")
        content["warnings"].append(text)


def _store(subject: _Subject, kind: Kind, content: dict[str, Any], drafts: Drafts) -> None:
    """The earlier files stay until all new ones are whole. verify.json comes last, and vouches for the rest."""
    request, model = subject.request, subject.model
    if model is not None:
        content["notes"] += [note.text for note in stl.write(subject.surface(), drafts.of("part.stl"))]
    if request.shape is not None:
        shape_file.save(drafts.of(SHAPE), request.shape)
    if kind == "run" and (request.cell_size is None or content["failures"]):
        # The exported part has the usual cell size, so another size can only fail the run, and never pass it.
        verdict = {key: content[key] for key in ("verdict", "failures")}
        stored.write_json(drafts.of(stored.SUMMARY), stored.load(request.folder).summary | verdict)
    stored.write_json(drafts.of("verify.json"), content)
    had_passed = verification.load_or_empty(request.folder).get("verdict") not in (None, "failed")
    if kind == "run" and (model is None or (request.is_new_part and had_passed and content["failures"])):
        earlier_part.set_aside(request.folder)
    found = Inventory.of(request.folder)
    found.enter(kind, drafts.names)
    outdated = {"verify.json", *{*(PART if request.is_new_part else VERIFIED), REPORT}.difference(drafts.names)}
    for path in found.files(outdated):
        path.unlink()
    drafts.put_in_place()
    if kind == "run" and UNFINISHED not in stored.load(request.folder).summary["warnings"]:
        earlier_part.give_up(request.folder, content["verdict"], _inputs(request, subject.study))
