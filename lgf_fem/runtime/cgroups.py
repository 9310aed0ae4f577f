"""The memory that a process's control groups still allow: those of a container, a batch job, a step or a task."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# By the type of the file system, which is the version: the files with limits, the file with the use, and the
# entries of memory.stat that the kernel would give up before it kills.
_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}


def headroom(process: Path = Path("/proc/self")) -> dict[str, float]:
    """Free bytes in each group that limits the process, by a name that all members of the group find."""
    free = {}
    with suppress(OSError, ValueError):
        for version, folder in _groups(process):
            if (left := _free(version, folder)) is not None:
                # Containers can each see a group of their own under the same path.
                free[f"{folder}:{folder.stat().st_ino}"] = left
    return free


def _groups(process: Path) -> Iterator[tuple[str, Path]]:
    """The process's own groups and all above them, as far as they are mounted."""
    paths = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        version, options = system.split(" ")[0], system.split(" ")[-1].split(",")
        if version in paths and (version == "cgroup2" or "memory" in options):
            # A mount shows the tree from `top` down.
            top, point = (Path(_unescaped(field)) for field in mount.split(" ")[3:5])
            visible = paths[version].is_relative_to(top) and ".." not in paths[version].parts
            below = paths[version].relative_to(top) if visible else Path()
            yield from ((version, point / group) for group in (below, *below.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _free(version: str, folder: Path) -> float | None:
    limit_files, use_file, reclaimable = _FILES[version]
    statistics: dict[str, float] = {}
    with suppress(OSError, ValueError):
        lines = (folder / "memory.stat").read_text().splitlines()
        statistics = {name: float(size) for name, size in map(str.split, lines)}
    # Version 1 also tells the tightest limit above, where those groups are out of sight.
    found = [*(_number(folder / name) for name in limit_files), statistics.get("hierarchical_memory_limit")]
    if not (limits := [limit for limit in found if limit is not None]):
        return None
    used = (_number(folder / use_file) or 0.0) - sum(statistics.get(name, 0.0) for name in reclaimable)
    return max(min(limits) - max(used, 0.0), 0.0)


def _number(file: Path) -> float | None:
    """None if the file is missing, or says `max`."""
    with suppress(OSError, ValueError):
        return float(file.read_text())
    return None
