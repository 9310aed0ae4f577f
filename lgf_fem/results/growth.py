"""growth.npz: how `lgf run --verify` has moved the nodes of a run's part."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.geometry.body_fitted.growth import Growth
from lgf_fem.io.atomic import replacing
from lgf_fem.results import verification
from lgf_fem.results.inventory import GROWTH, Inventory

# More steps than any run takes.
MOST_STEPS = 100
_MEND = "lgf run --resume --verify writes it anew."


def save(path: Path, growth: Growth) -> None:
    with replacing(path, durable=True) as file:
        np.savez(file, shifts=growth.shifts, points=growth.points, steps=growth.steps)


def load(folder: Path, dimension: int) -> Growth | None:
    if GROWTH not in Inventory.of(folder).names:
        _require_none_lost(folder)
        return None
    try:
        with np.load(folder / GROWTH, allow_pickle=False) as file:
            points, shifts = (file[name].astype(float) for name in ("points", "shifts"))
            steps = int(file["steps"])
        shaped = points.shape == shifts.shape == (len(points), dimension) and len(points) > dimension
        if shaped and 0 < steps <= MOST_STEPS and np.isfinite([points, shifts]).all():
            return Growth(points, shifts, steps)
    except Exception:  # damage shows as an error of zip, zlib or NumPy
        pass
    raise InputError(f"{folder / GROWTH}: the file is damaged. {_MEND}")


def _require_none_lost(folder: Path) -> None:
    verified = None
    with suppress(InputError):
        verified = verification.load(folder)
    if verified is not None and verified.get("growth_steps"):
        raise InputError(f"{folder / GROWTH}: the verified part had grown, and this file is gone or replaced. {_MEND}")
