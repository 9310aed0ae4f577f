"""When a run goes on or is replaced, its verified part waits in a folder of its own until a better one is there."""

from collections.abc import Iterable
from pathlib import Path

from lgf_fem.results import verification
from lgf_fem.results.folder import same_file
from lgf_fem.results.inventory import FILES, Inventory, is_plain_folder

FOLDER = "earlier-part"
_NAMES = FILES["verification"]


def _is_verified(found: Inventory) -> bool:
    return "verify.json" in found.names and "part.stl" in found.names


def has_failed(folder: Path) -> bool:
    return verification.load_or_empty(folder).get("verdict") == "failed"


def replaced_files(folder: Path) -> list[Path]:
    """Those that setting the run's part aside would replace. Refuses if something of the user's is in the way."""
    found, aside = Inventory.of(folder), Inventory.of(folder / FOLDER)
    if not _is_verified(found):
        return []
    if not is_plain_folder(aside.folder) or aside.kind not in (None, "verification"):
        found.require_free([FOLDER])
    aside.require_free(_NAMES)
    return aside.files()


def set_aside(folder: Path) -> bool:
    """Returns whether there was a part to move. One that has failed does not displace one that has not."""
    found, aside = Inventory.of(folder), Inventory.of(folder / FOLDER)
    if not _is_verified(found) or (_is_verified(aside) and has_failed(folder) and not has_failed(aside.folder)):
        return False
    for path in replaced_files(folder):
        path.unlink()
    aside.folder.mkdir(exist_ok=True)
    aside.enter("verification", _NAMES)
    for path in reversed(found.files(_NAMES)):
        path.rename(aside.folder / path.name)
    return True


def give_up(folder: Path, verdict: str, inputs: Iterable[Path]) -> None:
    """The run has a new part, with this verdict. The earlier one goes unless it is the better, or one of the inputs."""
    aside = Inventory.of(folder / FOLDER)
    if aside.kind != "verification" or not is_plain_folder(aside.folder):
        return
    is_read = any(same_file(one, other) for one in inputs for other in aside.files())
    if not is_read and (verdict == "passed" or has_failed(aside.folder)):
        aside.clear()
