"""growth.npz: how release 1b9b1c0 has moved the nodes of a run's part. It is only read."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.results import verification
from lgf_fem.results.inventory import GROWTH, Inventory

# More steps than any run takes.
MAX_STEPS = 100
_ADVICE = "lgf run --resume --verify makes a new part."


def load(folder: Path, dimension: int) -> Growth | None:
    path = folder / GROWTH
    if GROWTH not in Inventory.of(folder).names:
        if verification.load_or_empty(folder).get("growth_steps"):
            raise InputError(f"{path}: the verified part had grown, and this file is gone or replaced. {_ADVICE}")
        return None
    # Damage shows as an error of zip, zlib or NumPy.
    with suppress(Exception):
        with np.load(path, allow_pickle=False) as file:
            points, shifts = (file[name].astype(float) for name in ("points", "shifts"))
            steps = int(file["steps"])
        shaped = points.shape == shifts.shape == (len(points), dimension) and len(points) > dimension
        if shaped and 0 < steps <= MAX_STEPS and np.isfinite([points, shifts]).all():
            return Growth(points, shifts, steps)
    raise InputError(f"{path}: the file is damaged. {_ADVICE}")
