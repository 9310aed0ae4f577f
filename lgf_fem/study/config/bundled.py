"""The studies that come with the package, and copies of them to start from."""

import os
import re
import shutil
from pathlib import Path

from lgf_fem.core.errors import InputError, suggest

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries them inside the package; a checkout has them beside it.
STUDIES = (_PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent) / "studies"


def catalogue() -> dict[str, str]:
    """Each study's name, and the first line of its file."""
    texts = {path.stem: path.read_text("utf-8") for path in sorted(STUDIES.glob("*.toml"))}
    return {name: text.partition("\n")[0].lstrip("# ") for name, text in texts.items()}


def copy(name: str, folder: Path) -> list[Path]:
    """Copy a study with its mesh and data, and overwrite nothing."""
    name = name.removesuffix(".toml")
    if name not in catalogue():
        raise InputError(f"There is no bundled study {name!r}. {suggest(name, catalogue(), 'studies')}")
    text = (STUDIES / f"{name}.toml").read_text("utf-8")
    sources = []
    for relative in re.findall(r'\bfile = "([^"]+)"', text):
        source = STUDIES / relative
        sources += [path for path in (source, source.with_suffix(".geo")) if path.exists()]
        text = text.replace(f'"{relative}"', f'"{source.name}"')
    study = folder / f"{name}.toml"
    copies = {folder / source.name: source for source in sources}
    for path in (study, *copies):
        is_same = path != study and path.is_file() and path.read_bytes() == copies[path].read_bytes()
        if os.path.lexists(path) and not is_same:
            raise InputError(f"{path} exists already. Move it, or run this in another folder.")
    for path, source in copies.items():
        if not path.exists():
            shutil.copyfile(source, path)
    study.write_text(text, "utf-8")
    return [study, *copies]
