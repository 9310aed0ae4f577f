"""`forecasts.npz`: the equations that a scheduled flow has fitted. Each member is named `SOLVE.FIELD`."""

from collections import defaultdict
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Indices, Ranks
from lgf_fem.core.streaming import Ordering
from lgf_fem.io.atomic import replacing
from lgf_fem.optim.equations import FittedEquation
from lgf_fem.results import archive
from lgf_fem.results.inventory import FORECASTS

_DISTRIBUTED = ("basis", "ends")


def write_equations(folder: Path, equations: list[FittedEquation], ids: Indices, ranks: Ranks) -> None:
    names = [one.name for one in fields(FittedEquation) if one.name not in _DISTRIBUTED]
    small = {f"{one.solve}.{name}": np.asarray(getattr(one, name)) for one in equations for name in names}
    with_basis = [one for one in equations if one.basis is not None]
    bases = {f"{one.solve}.{name}": getattr(one, name) for one in with_basis for name in _DISTRIBUTED}
    archive.write(lambda: replacing(folder / FORECASTS), small, bases, Ordering(ids, ranks))


def read_equations(folder: Path) -> list[FittedEquation]:
    """None are stored by other flows, nor by earlier releases."""
    if not (folder / FORECASTS).exists():
        return []
    by_solve: dict[str, dict[str, Any]] = defaultdict(dict)
    try:
        with np.load(folder / FORECASTS, allow_pickle=False) as file:
            for member, array in file.items():
                solve, name = member.split(".")
                by_solve[solve][name] = array if array.ndim else array.item()
        return [FittedEquation(**one) for one in by_solve.values()]
    except Exception:  # damage shows as an error of zip, zlib or NumPy
        raise InputError(f"{folder / FORECASTS}: the file is damaged.") from None
