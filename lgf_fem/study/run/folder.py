"""The folder of one run: what may be written there, and what goes when the run begins to write."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.results import checkpoint, earlier_part, series, verification
from lgf_fem.results.destination import Destination
from lgf_fem.results.folder import same_file
from lgf_fem.results.inventory import FILES, FRAME, PART, PICTURES, REPORT, SERIES, SHAPING, Inventory, our_frames
from lgf_fem.results.stored import RESOLVED, SUMMARY
from lgf_fem.results.tables import ESTIMATES
from lgf_fem.study.config.identity import identity
from lgf_fem.study.config.inputs import named_files, outputs, require_apart
from lgf_fem.study.config.reading import read_study
from lgf_fem.study.config.settings import Study


class RunFolder:
    """Its methods are for rank 0."""

    def __init__(self, study: Study, source: Path, destination: Destination) -> None:
        self.study, self.source, self.destination = study, source, destination
        self.path = destination.folder
        # A run may be started from its own resolved.toml, which is then an input and stays as it is.
        self.keeps_resolved = False
        self.continues = False
        self.has_set_part_aside = False

    def _names(self) -> list[str]:
        return [name for name in outputs(self.study) if not (name == RESOLVED and self.keeps_resolved)]

    def _replaceable(self) -> list[str]:
        return [name for name in FILES["run"] if not (name == RESOLVED and self.keeps_resolved)]

    def inspect(self) -> checkpoint.Checkpoint | None:
        """Refuse a folder that is not this run's to write to. Returns the checkpoint to go on from."""
        found = self.destination.inspect("run")
        self.keeps_resolved = found.kind == "run" and same_file(self.source, self.path / RESOLVED)
        found.require_free(self._names())
        saved = checkpoint.load(self.path) if self.destination.resume else None
        self.continues = saved is not None
        if saved is None and self.destination.resume and SUMMARY in found.names:
            raise InputError(f"{self.path}: these results have no checkpoint to resume. Replace them with --force.")
        if saved is None and self.keeps_resolved and identity(read_study(self.source)) != identity(self.study):
            raise InputError(
                f"{self.source}: this is the study being run, so it cannot be replaced by one with other settings. "
                "Run a copy of it, or choose another folder with -o."
            )
        self.require_inputs_safe([])
        return saved

    def require_inputs_safe(self, side_files: list[Path]) -> None:
        problem = self.study.problem.resumed() if self.continues else self.study.problem
        inputs = [self.source, *named_files([self.study.mesh, problem]), *side_files]
        replaced = Inventory.of(self.path).files(self._replaceable())
        require_apart(inputs, replaced + earlier_part.replaced_files(self.path))

    def verdict_on_part(self) -> dict[str, Any]:
        """Empty unless the folder has kept its verified part, as it does while its design stays the same."""
        with suppress(OSError, ValueError):
            if "verify.json" in Inventory.of(self.path).names and (verified := verification.load_or_empty(self.path)):
                summary = json.loads((self.path / SUMMARY).read_bytes())
                return {key: (verified | summary)[key] for key in ("verdict", "failures")}
        return {}

    def follows_failed_part(self) -> bool:
        return self.continues and earlier_part.has_failed(self.path / earlier_part.FOLDER)

    def replaces_results(self) -> bool:
        return not self.continues and Inventory.of(self.path).kind is not None

    def shows(self, solves: int, status: str) -> bool:
        """Whether the folder already holds the finished results of this state."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            summary = json.loads((self.path / SUMMARY).read_bytes())
            return self.continues and (summary["solves"], summary["status"]) == (solves, status)
        return False

    def open(self, frames: list[int], *, changes: bool) -> None:
        """Clear the way for a run whose series has these `frames`, and which `changes` what the folder shows."""
        found = Inventory.of(self.path)
        found.require_free(self._names())
        found.enter("run", [*self._names(), *[RESOLVED] * self.keeps_resolved])
        if changes:
            if self.destination.before_change is not None:
                self.destination.before_change()
            # Without its summary the run is incomplete, and so a part that is half moved is never taken for its own.
            found.remove([SUMMARY])
            self.has_set_part_aside = earlier_part.set_aside(self.path)
        if not self.continues:
            found.remove(self._replaceable())
        elif changes:
            found.remove([*SHAPING, *PART, REPORT, *PICTURES, ESTIMATES])
            if SERIES in found.names:
                self._cut_series(found, frames)

    def _cut_series(self, found: Inventory, frames: list[int]) -> None:
        """Frames past the checkpoint show a path that the run may not take again."""
        if not frames:
            found.remove([SERIES, "series.pvd"])
            return
        if "series.pvd" in found.names:
            series.write_collection(self.path, frames)
        self.drop_frames(keep=frames)

    def drop_frames(self, keep: list[int]) -> None:
        solves = set(keep)
        for path in our_frames(self.path):
            if (name := FRAME.fullmatch(path.name)) and int(name["solve"]) not in solves:
                path.unlink()
