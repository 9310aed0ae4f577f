"""Where a command's results go, and whether they may."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Ranks, RootOnly
from lgf_fem.results.folder import FolderLock
from lgf_fem.results.inventory import Inventory, Kind, is_vacant

_COMMANDS = {"run": "lgf run", "sweep": "lgf sweep", "comparison": "lgf compare", "verification": "lgf verify"}


@dataclass(frozen=True)
class Destination:
    folder: Path
    resume: bool = False
    force: bool = False
    # Given by the sweep or comparison that the run belongs to, and called on rank 0 before the results change.
    before_change: Callable[[], None] | None = None

    def __post_init__(self) -> None:
        if self.resume and self.force:
            raise InputError("--resume continues a run and --force replaces it. Choose one.")

    @contextmanager
    def claimed(self, ranks: Ranks) -> Iterator[None]:
        with ExitStack() as held:
            RootOnly(ranks, lambda: held.enter_context(closing(FolderLock(self.folder))))
            yield

    def inspect(self, kind: Kind) -> Inventory:
        """What the folder holds of ours, if a command of this kind may write there."""
        found = Inventory.of(self.folder)
        if found.kind not in (None, kind):
            raise InputError(
                f"{self.folder}: this folder holds a {found.kind}, which only {_COMMANDS[found.kind]} continues or "
                "replaces. Choose another with -o."
            )
        if not (self.resume or self.force or is_vacant(self.folder)):
            advice = (
                f"Add --resume to continue its {kind}, --force to replace its results"
                if found.kind
                else "Add --force to put the results beside what is there"
            )
            raise InputError(f"{self.folder}: the folder is not empty. {advice}, or choose another with -o.")
        if self.force and (whole := self.part_of()) is not None:
            raise InputError(
                f"{self.folder}: this run belongs to the {whole.kind} in {whole.folder}. Replace that as a whole, or "
                "choose another folder with -o."
            )
        return found

    def part_of(self) -> Inventory | None:
        """The sweep or comparison into one of whose runs the user has pointed."""
        if self.before_change is not None:
            return None
        folder = self.folder.resolve()
        try:
            around = Inventory.of(folder.parent)
        except OSError:
            return None
        return around if folder.name in around.members else None
