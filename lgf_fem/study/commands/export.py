"""`lgf export`: a run's design as a STEP solid, as an STL or 3MF surface, or as a deck."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.notes import Note
from lgf_fem.core.ranks import Ranks, RootOnly
from lgf_fem.geometry.surface import Surface
from lgf_fem.io.atomic import replacing
from lgf_fem.io.writers import stl, threemf
from lgf_fem.results import targets
from lgf_fem.results.folder import same_file
from lgf_fem.results.inventory import PART, Inventory
from lgf_fem.runtime.child import KernelFailure, KernelStalled
from lgf_fem.solid.analysis_model import AnalysisModel
from lgf_fem.study.config.inputs import named_files, require_apart
from lgf_fem.study.part import step
from lgf_fem.study.part.design import SMOOTHING, Design, surface_of
from lgf_fem.study.part.verdict import MAX_DISAGREEMENT

SUFFIXES = (".step", ".stp", ".stl", ".3mf", ".inp")
_NO_UNIT = "needs a unit, and the study has none. The file says millimetres."
_ROUGH = "Its triangles are uneven, crumbs stay in, and it follows curved faces only as the cells do."


def admit(file: Path, force: bool) -> None:
    if file.suffix.lower() not in SUFFIXES:
        endings = ".step for a CAD solid, in .stl or .3mf for the surface, or in .inp for a deck"
        raise InputError(f"{file}: the name must end in {endings}.")
    targets.require_replaceable(file, force, "lgf export")


def require_no_input(design: Design, file: Path) -> None:
    require_apart(named_files([design.study.mesh, design.study.problem]), [file], advice="Choose another name.")


def failures_of_part(
    design: Design,
    file: Path,
    force: bool,
    level: float | None,
    rounds: int,
    start: Callable[[], Ranks],
    say: Callable[[str], None],
) -> list[Note]:
    """Verifies the part unless it is known to pass. `start` gives the one rank for that."""
    summary, has_limits = design.run.summary, design.settings.needs_verification
    is_usual = (level, rounds) == (None, SMOOTHING)
    is_vouched_for = is_usual if has_limits or design.shape() else not _may_be_weaker(design, level)
    if summary["verdict"] == "passed" and is_vouched_for:
        return []
    if not design.study.is_verifiable or (design.missing and not has_limits):
        unchecked = Note.warning("The part cannot be verified here, so only the optimizer's figures speak for it.")
        return [unchecked, *map(Note.failure, summary["failures"])]
    ranks = start()
    from lgf_fem.study.part import verify

    say("The part has not passed a verification, so that comes first.")
    request = verify.Request(design.folder, level=level, rounds=rounds, force=force)
    takes_its_name = file.name == "part.stl" and same_file(file.absolute().parent, design.folder)
    # The folder keeps only the verification of the usual part.
    verifying = verify.verify if is_usual and not takes_its_name else verify.verdict_on
    return list(map(Note.failure, verifying(request, ranks, say, design)["failures"]))


def _may_be_weaker(design: Design, level: float | None) -> bool:
    """A part may be weaker than its design if it is cut thinner, or if it is unverified and leans on grey cells."""
    if level is not None and level > 0.5:
        return True
    metrics = design.run.summary["metrics"]
    is_softer = metrics.get("thresholded_compliance", 0.0) > (1 + MAX_DISAGREEMENT) * abs(metrics.get("compliance", 0))
    return is_softer and not (design.folder / "verify.json").exists()


def export_solid(
    design: Design, file: Path, level: float | None, rounds: int, mirror: bool, make_part: Callable[[], object]
) -> list[Note]:
    """Returns what to tell the user. `make_part` shapes and verifies the run's part, if its layout will not do."""
    if design.missing:
        raise InputError(f"{design.folder}: {design.lost}")
    is_layout = design.shape(level, rounds) is None
    if is_layout and design.fields.is_too_fine_to_remesh():
        raise InputError(f"{design.folder}: the design is too fine to be remeshed, as a solid needs. Export a .stl.")
    solid = design.solid_mesh(level, rounds)
    try:
        written = step.step_of(design, solid, mirror=mirror)
    except KernelFailure as error:
        if not ((level, rounds) == (None, SMOOTHING) and _can_be_shaped(design)):
            advice = "Try --smoothing 60, or export a .stl." if is_layout else "Export a .stl instead."
            raise InputError(f"{design.folder}: {error} {advice}") from None
        make_part()
        failures = (shaped := Design(design.folder)).run.summary["failures"]
        return [*map(Note.failure, failures), *export_solid(shaped, file, level, rounds, mirror, make_part)]
    step.write(written, file)
    unit = [Note(f"STEP {_NO_UNIT}")] * (not design.study.knows_its_size)
    return [*solid.notes, *unit, Note(f"Wrote {file}: {step.described(written)}")]


def _can_be_shaped(design: Design) -> bool:
    has_part = bool(Inventory.of(design.folder).files(PART))
    return design.study.is_verifiable and design.study.shape.mode == "auto" and not has_part


def export_surface(design: Design, file: Path, level: float | None, rounds: int, mirror: bool) -> list[Note]:
    """Returns what to tell the user."""
    surface, notes = _surface(design, level, rounds, mirror)
    if file.suffix.lower() == ".stl":
        notes += stl.write(surface, file)
    else:
        unit, known = _unit(design)
        threemf.write(surface, file, unit)
        notes += [] if known else [Note(f"3MF {_NO_UNIT}")]
    volume = design.study.unit_system.spell(surface.volume, "volume", 6)
    written = f"volume {volume}, {len(surface.triangles):,} triangles, closed shells: {surface.shells}"
    return [*notes, Note(f"Wrote {file}: {written}.")]


def _surface(design: Design, level: float | None, rounds: int, mirror: bool) -> tuple[Surface, list[Note]]:
    def remeshed() -> tuple[Surface, list[Note]]:
        solid = design.solid_mesh(level, rounds)
        part = solid.delivered()
        surface = surface_of(part.points, part.cells, solid.design_space, design.settings, mirror=mirror)
        lost = [f"{design.lost} Without it the result's cells stand for the design space."] if design.missing else []
        return surface, [*map(Note, lost), *solid.notes]

    if design.shape(level, rounds) or (design.settings.needs_verification and design.study.is_verifiable):
        # Only the very part that was verified will do, so the study's files must be there and remeshing must succeed.
        design.analysable()
        return remeshed()
    if design.fields.is_too_fine_to_remesh():
        cause = "The design is too fine to be remeshed."
    elif design.mesh is None and not design.fields.fits_design_space:
        cause = f"{design.lost} Without it the surface is cut from the voxels."
    else:
        try:
            return remeshed()
        except (KernelFailure, KernelStalled) as error:
            cause = f"{error} The surface is written without remeshing."
    return design.rough_surface(level, rounds, mirror=mirror), [Note.warning(f"{cause} {_ROUGH}")]


def _unit(design: Design) -> tuple[str, bool]:
    """The 3MF unit, and whether it is known."""
    study = design.study
    for unit, millimetres in threemf.UNITS.items():
        if study.knows_its_size and np.isclose(millimetres, study.mesh.millimetres(study.unit_system), rtol=1e-3):
            return unit, True
    return "millimeter", False


def export_deck(design: Design, file: Path, level: float | None, rounds: int, ranks: Ranks) -> list[Note]:
    """On one rank."""
    from lgf_fem.solid.analysis import distribute
    from lgf_fem.solid.deck import DeckWriter

    settings = design.analysable()
    solid = design.solid_mesh(level, rounds)
    with within(design.folder):
        model = AnalysisModel.of(solid, settings)
        physics = distribute(RootOnly(ranks, lambda: model))
        deck = DeckWriter(model.grid, physics)
    with replacing(file) as out:
        out.writelines(f"{line}\n".encode() for line in deck.lines())
    half = ["The deck has the meshed share of the part, with its planes of symmetry held."] * bool(settings.symmetry)
    steps = "a step for each load case" if physics.cases else "no static step, since there is no load"
    steps += f", and {count} for buckling" if (count := len(deck.buckling_cases)) else ""
    written = f"{len(model.grid.cells):,} second-order elements, and {steps}"
    return [*physics.mesh.notes, *map(Note, half), Note(f"Wrote {file}: {written}.")]
