"""`lgf verify`: analyses a part as a solid, and sets the figures beside the optimizer's and the limits."""

import gc
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lgf_fem import __version__
from lgf_fem.core import memory
from lgf_fem.core.errors import Doubt, InputError, within
from lgf_fem.core.ranks import Ranks
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.topology.verification.analysis import Findings, analyse
from lgf_fem.problems.topology.verification.specimen import Specimen, whole_part
from lgf_fem.results import stl, stored, targets, vtk
from lgf_fem.results.inventory import REPORT, VERIFIED, Inventory, Kind
from lgf_fem.results.verification import UNNAMED
from lgf_fem.study.design import Design, surface_of
from lgf_fem.study.destination import Destination
from lgf_fem.study.inputs import named_files, require_apart
from lgf_fem.study.reading import Change, read_study
from lgf_fem.study.settings import Study

# A limit is met if the part passes it by no more than this share.
ALLOWANCE = 0.02
# The verified compliance is warned of if it is further than this share from the optimizer's.
APART = 0.1
_BELIEVED = ("volume", "mass", "compliance", "max_displacement", "max_stress")


@dataclass(frozen=True)
class Request:
    """`source` is a results folder or a study file. Only a run's own design, in its own folder, needs no `output`."""

    source: Path
    output: Path | None = None
    part: Path | None = None
    cell_size: float | None = None
    changes: Sequence[Change] = ()
    force: bool = False

    @property
    def folder(self) -> Path:
        if self.output is not None:
            return self.output
        if self.source.is_dir() and self.part is None and not self.changes:
            return self.source
        return Path("results", f"{(self.part or self.source).resolve().stem}-verify")


def verify(request: Request, ranks: Ranks, say: Callable[[str], None]) -> dict[str, Any]:
    """Returns what verify.json holds."""
    began, held = time.perf_counter(), list[Any]()
    study, summary = ranks.on_root(lambda: _read(request, held))
    assert isinstance(study.problem, Topology)
    with Destination(request.folder).claimed(ranks):
        kind = ranks.on_root(lambda: _admit(request, study))
        say("Meshing the part at second order.")
        ranks.on_root(lambda: held.append(_specimen(request, study, held[0])), slow=True)
        specimen: Specimen | None = held[1] if held else None
        del held[:]
        gc.collect()
        memory.release()
        meshed = time.perf_counter()
        say(ranks.on_root(lambda: f"Solving on {len(specimen.grid.cells):,} cells." if specimen else ""))
        with within(request.source):
            found = analyse(specimen, ranks)
        content = _content(request, study.problem, found, summary)
        content["seconds"] = {"mesh": meshed - began, "solve": time.perf_counter() - meshed}
        ranks.on_root(lambda: _clear(request.folder, kind))
        vtk.write_whole(request.folder / "verify.vtu", found.part, {}, found.fields)
        ranks.on_root(lambda: _finish(request.folder, specimen, content))
    if study.output.pictures:
        from lgf_fem.results.report import write_report

        ranks.on_root(lambda: write_report(request.folder), slow=True)
    return ranks.on_root(lambda: content)


def _read(request: Request, held: list[Any]) -> tuple[Study, dict[str, Any] | None]:
    """The study, and the summary of the run whose design is verified. `held` gets that design, or None."""
    design = Design(request.source, request.changes) if request.source.is_dir() else None
    study = design.study if design else read_study(request.source, request.changes)
    if not isinstance(study.problem, Topology):
        raise InputError(f"{request.source}: only a topology study has a part to verify.")
    if design is not None:
        design.require_analysable()
        study = study.model_copy(update={"mesh": design.mesh})
    held.append(design if request.part is None else None)
    return study, design.run.summary if design and request.part is None and not request.changes else None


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
    names = [*VERIFIED, *[REPORT] * study.output.pictures]
    if "part.stl" not in found.names:
        # An earlier `lgf export` may have been given this name.
        targets.require_replaceable(folder / "part.stl", request.force, "lgf verify")
        names.remove("part.stl")
    found.require_free(names)
    inputs = [request.source, *named_files([study.mesh, study.problem.resumed()]), *filter(None, [request.part])]
    require_apart(inputs, [folder / name for name in VERIFIED])
    return kind


def _specimen(request: Request, study: Study, design: Design | None) -> Specimen:
    assert isinstance(study.problem, Topology)
    carved = design.carved(edge=request.cell_size) if design else None
    with within(request.source):
        if carved is not None:
            return carved.specimen(study.problem)
        return whole_part(study.mesh, study.problem, request.part, request.cell_size)


def _content(request: Request, settings: Topology, found: Findings, summary: dict[str, Any] | None) -> dict[str, Any]:
    part, metrics = found.part, summary["metrics"] if summary else {}
    believed = {key: metrics.get(key) for key in _BELIEVED} if summary else None
    if believed is not None and summary is not None and "objective" in found.figures:
        believed["objective"] = summary["objective"]
    limits = _limits(settings, found.limited, (summary or {}).get("limited"))
    for limit in limits:
        if not limit["met"]:
            part.note(
                Doubt(f"{limit['key']}: the part passes this limit by {limit['value'] / limit['limit'] - 1:.1%}.")
            )
    if metrics.get("compliance") and abs(off := found.figures["compliance"] / metrics["compliance"] - 1) > APART:
        grey = metrics["greyness"] > 0.05
        cause = "The design is grey: use projection." if grey else "Coarse cells and loads on points or lines do that."
        part.note(
            Doubt(f"The part's compliance is {abs(off):.0%} {'above' if off > 0 else 'below'} the optimizer's. {cause}")
        )
    cases = {}
    for name, figures in found.cases.items():
        met = all(limit["met"] for limit in limits if limit["case"] in (None, name))
        own = metrics.get(f"compliance_{name}" if len(found.cases) > 1 else "compliance")
        cases[name or UNNAMED] = figures | {"limits_met": met, "optimizer_compliance": own}
    notes = list(dict.fromkeys(part.notes))
    return {
        "version": __version__,
        "part": request.part.name if request.part else "design" if request.source.is_dir() else "room",
        **found.figures,
        "limits_met": all(limit["met"] for limit in limits),
        "cases": cases,
        "limits": limits,
        "optimizer": believed,
        "mesh": {"cells": part.cell_count, "nodes": int(part.ranks.sum(part.owned)), "shape": part.shape},
        "notes": notes,
        "warnings": [note for note in notes if isinstance(note, Doubt)],
    }


def _limits(settings: Topology, values: list[float], believed: list[float] | None) -> list[dict[str, Any]]:
    """`values` and `believed` have an entry for each constraint and each case that it limits."""
    limits: list[dict[str, Any]] = []
    for index, constraint in enumerate(settings.constraints):
        (kind,) = constraint.given("max_volume_fraction", "max_displacement", "max_compliance")
        cases = (
            [None]
            if kind == "max_volume_fraction"
            else [one for one in settings.cases if constraint.case in (None, one)]
        )
        for case in cases:
            limit, value = getattr(constraint, kind), values[len(limits)]
            limits.append(
                {
                    "key": f"problem.constraints[{index}].{kind}",
                    "case": case or None,
                    "limit": limit,
                    "value": value,
                    "optimizer": (1 + believed[len(limits)]) * limit if believed else None,
                    "met": bool(value <= (1 + ALLOWANCE) * limit),
                }
            )
    return limits


def _clear(folder: Path, kind: Kind) -> None:
    found = Inventory.of(folder)
    found.enter(kind, VERIFIED)
    found.remove([*VERIFIED, REPORT])


def _finish(folder: Path, specimen: Specimen | None, content: dict[str, Any]) -> None:
    """verify.json comes last: a folder that has one has the rest."""
    assert specimen is not None
    surface = surface_of(specimen.points, specimen.cells, specimen.room, specimen.settings)
    content["notes"] += stl.write(surface, folder / "part.stl")
    stored.write_json(folder / "verify.json", content)
