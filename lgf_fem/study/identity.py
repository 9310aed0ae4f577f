"""What a resumed study must share with the one that wrote the checkpoint."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import MISSING, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.core.settings import FileName
from lgf_fem.flow.scheduled import Scheduled
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.results.checkpoint import Provenance
from lgf_fem.study.settings import OPTIMIZERS, Study

# How long to run, how to solve and what to write do not change the problem.
_FREE = (
    "optimizer.max_solves",
    "optimizer.max_epochs",
    "optimizer.tolerance",
    "mesh.ignore",
    "solver.",
    "output.",
    "problem.start",
    "problem.memory_limit",
    "problem.uncertainty_rank",
)
_MEND = "Restore it, or start anew with --force."


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def spell_file(path: Path) -> str:
    return f"a file with the checksum {checksum(path)}"


def _leaves(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, dict | FileName) for item in value):
        for index, item in enumerate(value):
            yield from _leaves(item, f"{key}[{index}]")
    else:
        yield key, value


def files_by_key(study: Study) -> dict[str, Path]:
    """Those that its identity holds."""
    leaves = _leaves(study.model_dump(exclude_defaults=True), "")
    return {key: Path(value) for key, value in leaves if isinstance(value, FileName) and not key.startswith(_FREE)}


def identity(study: Study) -> dict[str, Any]:
    """Settings by dotted key. A file counts by its content, so a study may move.

    Defaults are left out, so that a later release may add keys.
    """
    found = {}
    for key, value in _leaves(study.model_dump(exclude_defaults=True), ""):
        if key.startswith(_FREE):
            continue
        if isinstance(value, FileName):
            value = spell_file(Path(value)) if Path(value).is_file() else str(value)
        # A name with a dot in it can spell the key of another setting.
        while key in found:
            key += "'"
        found[key] = value
    return found


def provenance(study: Study, side_files: list[Path]) -> Provenance:
    """For a study as it was written, before the problem's defaults are filled in."""
    unknowns = study.problem.unknowns.values() if isinstance(study.problem, Inversion) else ()
    regions = [name for unknown in unknowns for name in getattr(unknown, "regions", ())]
    checksums = [[path.name, checksum(path)] for path in dict.fromkeys(side_files)]
    return Provenance(checksums, regions, derived_lr=study.optimizer.lr is None)


def with_cells_of(study: Study, stored: dict[str, Any]) -> Study:
    """Where a study leaves its cells open, those of the run to resume, whatever would be chosen today."""
    mesh, kept = study.mesh, dict[str, Any]()
    if mesh.is_solid and not mesh.given("voxel_size", "cell_size"):
        kept = {key: stored.get(f"mesh.{key}") for key in ("voxel_size", "cell_size")}
    if mesh.order is None and mesh.file is not None and not mesh.voxel_size and not mesh.is_solid:
        kept["order"] = stored.get("mesh.order", 1)
    return study.model_copy(update={"mesh": mesh.model_copy(update=kept)})


def step_to_keep(study: Study, step: float, stored: dict[str, Any], origin: Provenance | None) -> float:
    """The default step of a resumed run. Adam's was derived from the start, which varies a little with the ranks."""
    earlier = stored.get("optimizer.lr")
    if earlier is None or study.optimizer.lr is not None or stored.get("optimizer.kind") != "adam":
        return step
    # Where no provenance is stored, the eps that comes with a derived lr gives it away.
    derived = origin.derived_lr if origin else stored.get("optimizer.eps") == 0
    return earlier if derived or math.isclose(earlier, step, rel_tol=1e-3) else step


def _essential(settings: dict[str, Any]) -> dict[str, Any]:
    """Without what spells out a default of the optimizer or the schedule, and without a schedule not in use."""
    idle = {"mesh.order"} if settings.get("mesh.order") == 1 else set()
    # This was the default until a weight was chosen in its place.
    idle |= {key for key, value in settings.items() if key.endswith(".total_variation") and value == 0}
    for table, rule in (("optimizer", OPTIMIZERS.get(settings.get("optimizer.kind", ""))), ("flow", Scheduled)):
        for field in fields(rule) if rule else ():
            key = f"{table}.{field.name}"
            default = list(field.default) if isinstance(field.default, tuple) else field.default
            unused = rule is Scheduled and settings.get("flow.mode") != "scheduled"
            # Descent without an lr is another rule, which scales its steps.
            if unused or (default is not MISSING and field.name != "lr" and settings.get(key) == default):
                idle.add(key)
    return {key: value for key, value in settings.items() if key not in idle}


def require_same(stored: dict[str, Any], now: dict[str, Any]) -> None:
    stored, now = _essential(stored), _essential(now)
    for key in stored | now:
        if stored.get(key) != now.get(key):
            was, is_now = (settings.get(key, "left out") for settings in (stored, now))
            raise InputError(f"{key}: this was {was} in the run to resume, and is {is_now} now. {_MEND}")


def require_same_origin(stored: Provenance, now: Provenance) -> None:
    for was, is_now in zip_longest(stored.side_files, now.side_files):
        if was is None or is_now is None or was[1] != is_now[1]:
            name = (is_now or was)[0]
            raise InputError(f"mesh.file: {name}, which is read with it, has changed since the run to resume. {_MEND}")
    if stored.regions != now.regions:
        order = ", ".join(stored.regions)
        raise InputError(
            f"regions: their order, which is that of the unknowns, was {order} in the run to resume. {_MEND}"
        )
