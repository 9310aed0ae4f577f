"""What tests share: small studies, and commands under MPI with a time-out."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

import lgf_fem.backend  # noqa: F401

# isort: split
from mpi4py import MPI

from lgf_fem.parallel import Ranks
from lgf_fem.study.reading import read_study
from lgf_fem.study.run import build_driver, build_model

ROOT = Path(__file__).resolve().parent.parent
BIN = Path(sys.executable).parent
WORLD = Ranks(MPI.COMM_WORLD)
ALONE = Ranks(MPI.COMM_SELF)


def study(name, **changes):
    """A bundled study, or one of tests/studies. In a key, two underscores stand for a dot."""
    path = name if isinstance(name, Path) else ROOT / "studies" / f"{name}.toml"
    path = path if path.exists() else ROOT / "tests" / "studies" / f"{name}.toml"
    return read_study(path, [(key.replace("__", "."), value) for key, value in changes.items()])


def model(name, ranks=WORLD, **changes):
    return build_model(study(name, **changes), ranks)


def optimize(name, ranks=WORLD, target=-np.inf, **changes):
    """The model and the driver after a run that writes nothing."""
    settings = study(name, **changes)
    built = build_model(settings, ranks)
    _, driver = build_driver(settings, built)
    for record in driver.run(built):
        if record.kind != "rejected" and record.objective <= target:
            break
    return built, driver


def start(*command, cwd=ROOT, **environment):
    return subprocess.Popen(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def lgf(*arguments, cwd=ROOT, **environment):
    return finish(start(BIN / "lgf", *arguments, cwd=cwd, **environment))


def mpirun(ranks, *arguments, timeout=120):
    return finish(start(BIN / "mpirun", "-n", ranks, sys.executable, *arguments), timeout)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())
