"""Whether a command may write the one file that the user has named."""

import os
from pathlib import Path

from lgf_fem.core.errors import InputError
from lgf_fem.results import signatures
from lgf_fem.results.folder import same_file
from lgf_fem.results.inventory import Inventory


def require_target(path: Path, force: bool) -> bool:
    """Refuse what cannot be written at all. Returns whether there is content that would be replaced."""
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise InputError(f"{path}: give the name of a file in a folder that exists.")
    if not os.path.lexists(path):
        return False
    if not signatures.is_plain_file(path):
        raise InputError(f"{path}: this is a link or a device, which lgf does not replace. Choose another name.")
    if not force:
        raise InputError(f"{path} exists already. Add --force to replace it.")
    return not signatures.is_empty(path)


def require_replaceable(path: Path, force: bool, command: str) -> None:
    """For what `lgf view`, `lgf export` and `lgf schema` write."""
    if not require_target(path, force):
        return
    around = Inventory.of(path.absolute().parent)
    if path.name in around.names:
        raise InputError(f"{path}: this is a result of the {around.kind} in its folder. Choose another name.")
    signature = signatures.BY_SUFFIX.get(path.suffix.lower())
    if signature is None or not signatures.bears(path, signature):
        raise InputError(
            f"{path}: --force replaces only what {command} wrote. Move this file away, or choose another name."
        )


def admit_picture(path: Path, folder: Path, force: bool) -> None:
    """`lgf view` may draw the design.png of the run that it shows, which then goes when that run changes."""
    if path.name == "design.png" and same_file(path.absolute().parent, folder):
        found = Inventory.of(folder)
        if found.kind == "run" and (path.name in found.names or not os.path.lexists(path)):
            require_target(path, force)
            found.enter("run", [path.name])
            return
    require_replaceable(path, force, "lgf view")
