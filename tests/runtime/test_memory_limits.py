import mmap
import resource
import sys

import psutil
import pytest

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.problems.topology.memory_estimate import memory_estimate
from lgf_fem.runtime import cgroups, memory
from tests.backends.assembled.models import uneven
from tests.support import WORLD, finish, model, start, study


def headroom(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(str(text).replace("@", str(folder)) + "\n")
    return sorted(cgroups.headroom(folder).values())


def test_version_2_counts_each_limit_up_the_tree(tmp_path):
    files = {
        "cgroup": "0::/job/step/task",
        "mountinfo": r"30 23 0:26 / @/c\040g rw shared:4 - cgroup2 cgroup2 rw",
        "c g/job/memory.max": 8000,
        "c g/job/memory.current": 7000,
        "c g/job/memory.stat": "anon 3000\nfile 4000\nshmem 1000\nactive_file 1000\ninactive_file 2000",
        "c g/job/step/memory.max": "max",
        "c g/job/step/task/memory.max": 6000,
        "c g/job/step/task/memory.current": 500,
        "c g/other/memory.max": 1,
    }
    assert headroom(tmp_path, files) == [4000, 5500]


def test_version_1_beside_other_controllers(tmp_path):
    files = {
        "cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job\n0::/",
        "mountinfo": "1 0 0:1 / @/cpu rw - cgroup cgroup rw,cpu\n2 0 0:2 / @/memory rw - cgroup cgroup rw,memory",
        "cpu/slurm/job/memory.limit_in_bytes": 1,
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/slurm/job/memory.limit_in_bytes": 9000,
        "memory/slurm/job/memory.usage_in_bytes": 3000,
        "memory/slurm/job/memory.stat": "total_inactive_file 1000\nhierarchical_memory_limit 7000",
    }
    assert headroom(tmp_path, files)[0] == 5000


@pytest.mark.parametrize(("path", "top"), [("/docker/a", "/docker/a"), ("/", "/"), ("/../b", "/"), ("/gone", "/")])
def test_a_container_sees_only_its_own_group(tmp_path, path, top):
    files = {"cgroup": f"0::{path}", "mountinfo": f"1 0 0:1 {top} @/fs rw - cgroup2 none rw", "fs/memory.max": 100}
    assert headroom(tmp_path, files) == [100]


def test_missing_or_damaged_files_set_no_limit(tmp_path):
    assert headroom(tmp_path, {}) == headroom(tmp_path, {"cgroup": "nonsense", "mountinfo": "-"}) == []


@pytest.mark.three_ranks
def test_only_a_shared_limit_is_divided_among_the_ranks(monkeypatch):
    monkeypatch.setattr(cgroups, "headroom", lambda: {f"task {WORLD.rank}": 1000.0, "job": 1e6})
    assert memory.available_to(WORLD) == 1000 * WORLD.size
    monkeypatch.setattr(cgroups, "headroom", lambda: {f"task {WORLD.rank}": 1000.0, "job": 900.0})
    assert memory.available_to(WORLD) == 900


@pytest.mark.parametrize(("kind", "field"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_the_limits_of_the_process(monkeypatch, kind, field):
    limit = getattr(psutil.Process().memory_info(), field) + 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (limit if asked == kind else resource.RLIM_INFINITY, -1))
    assert memory.available() == pytest.approx(1e8, rel=0.05)


def test_a_factorization_that_cannot_fit_is_refused_and_a_plate_is_not_taken_for_a_cube(monkeypatch):
    monkeypatch.setattr(cgroups, "headroom", lambda: {"job": 4e9})
    with pytest.raises(InputError, match=r"mesh.cells: .*216,000 cells .*GB of memory"):
        model("block", mesh__cells=[60, 60, 60], solver__method="direct")
    direct = study("block", solver__method="direct")
    assert memory_estimate(direct.problem, direct.solver, MeshCounts.of_box([200, 200, 2], False)) < 4e9


MEASURE = """
import re, pathlib
from tests.backends.assembled.models import first, model_on, uneven
from tests.support import study

def status(name):
    return 1024 * int(re.search(name + r":\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])

problem = study("block").problem.model_dump(exclude_none=True, exclude={"filter_radius"})
first(model_on(uneven([2.0, 1.0, 1.0], [4, 2, 2]), problem))
before = status("VmRSS")
first(model_on(uneven([2.0, 1.0, 1.0], [40, 20, 20]), problem))
print(status("VmHWM") - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_estimate_holds_for_uneven_hexahedra():
    settings, mesh = study("block"), MeshCounts.of(uneven([2.0, 1.0, 1.0], [40, 20, 20]))
    measured = int(finish(start(sys.executable, "-c", MEASURE)).stdout)
    assert 0.95 * measured < memory_estimate(settings.problem, settings.solver, mesh) < 1.6 * measured


def test_memory_is_handed_back_only_after_growth(monkeypatch):
    calls = []
    monkeypatch.setattr(memory, "_trim_heap", lambda: calls.append(None))
    memory.release()
    calls.clear()
    memory.release()
    assert not calls
    with mmap.mmap(-1, 2 * memory.MIN_GROWTH_BYTES) as block:
        block.write(b"x" * len(block))
        memory.release()
    assert len(calls) == 1
