"""For install.sh. With `system` it names what the system lacks; with extras it lists their packages, but for torch."""

import ctypes
import os
import shlex
import shutil
import sys
import sysconfig
import tomllib
from pathlib import Path

# By what needs them: each library, and the Debian package that has it.
LIBRARIES = {
    "CAD files and verification need": {
        "libGL.so.1": "libgl1",
        "libGLU.so.1": "libglu1-mesa",
        "libgomp.so.1": "libgomp1",
        "libXcursor.so.1": "libxcursor1",
        "libXft.so.2": "libxft2",
        "libXinerama.so.1": "libxinerama1",
    },
    "3D pictures need": {"libEGL.so.1": "libegl1 libgl1-mesa-dri"},
}


def loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def name_missing(user: str, missing: dict[str, str]) -> None:
    if missing:
        remedy = f"On Debian or Ubuntu: sudo apt-get install {' '.join(missing.values())}"
        print(f"{user} {', '.join(missing)}, which this system lacks. {remedy}", file=sys.stderr)


def check_system() -> None:
    """Nothing runs without a compiler, so only that ends the installation."""
    for user, packages in LIBRARIES.items():
        name_missing(user, {library: package for library, package in packages.items() if not loads(library)})
    missing = {}
    if shutil.which(shlex.split(os.environ.get("CC") or "cc")[0]) is None:
        missing["a C compiler"] = "gcc"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        missing["Python's headers"] = "python{}.{}-dev".format(*sys.version_info)
    name_missing("DOLFINx needs", missing)
    sys.exit(bool(missing))


def list_packages(extras: list[str]) -> None:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    packages = project["dependencies"] + [one for extra in extras for one in project["optional-dependencies"][extra]]
    print(*(one for one in packages if not one.startswith("torch")), sep="\n")


if __name__ == "__main__":
    if sys.argv[1:] == ["system"]:
        check_system()
    else:
        list_packages(sys.argv[1:])
