"""A results folder as `lgf.load` gives it: what is stored, and ways to look at it."""

import tempfile
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.optim.flow.forecasts import CheckedForecast
from lgf_fem.results import stored


def _stamp(folder: Path) -> tuple[int, int] | None:
    """It changes with the fields, and not with the verdict that a later verification puts into the summary."""
    path = folder / stored.RESULT
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None


@dataclass(frozen=True)
class Run(stored.StoredRun):
    """A results folder: `summary.json`, `history.csv` and the resolved study. Fields are read when first asked for."""

    _result_file: tuple[int, int] | None = field(default=None, repr=False)

    def _require_unchanged(self) -> None:
        if _stamp(self.folder) not in (None, self._result_file):
            raise InputError(
                f"{self.folder}: the folder holds newer results now, so the fields of these are gone. Load it again, "
                "or give each run an output of its own."
            )

    @cached_property
    def mesh(self) -> Any:
        """The final fields, as a `meshio.Mesh`."""
        self._require_unchanged()
        return super().mesh

    @cached_property
    def reduced(self) -> stored.ReducedHistory:
        self._require_unchanged()
        return super().reduced

    @cached_property
    def forecasts(self) -> list[CheckedForecast]:
        self._require_unchanged()
        return super().forecasts

    def plot_forecasts(self, truth: Any = None, *, output: str | PathLike[str] | None = None) -> Any:
        """As `lgf.plot_forecasts` does."""
        from lgf_fem.view.forecasts import plot_forecasts

        return plot_forecasts(self, truth, output=output)

    def to_pyvista(self) -> Any:
        """The final fields, as a new `pyvista.UnstructuredGrid`."""
        import pyvista

        self._require_unchanged()
        path = self.folder / stored.RESULT
        try:
            grid = pyvista.read(path)
        except OSError:
            grid = None
        if grid is None or not grid.n_cells:
            raise InputError(f"{path}: the file is missing or damaged.")
        if self.summary["shown"] in grid.cell_data:
            grid.set_active_scalars(self.summary["shown"], preference="cell")
        return grid

    def plot(self, field: str | None = None, *, output: str | PathLike[str] | None = None, ax: Any = None) -> Any:
        """Draw the design, or another field, as `lgf view` does. Returns Matplotlib's axes.

        A notebook shows them, and a script does on `matplotlib.pyplot.show()`. With `output`, a PNG file is written
        in their place, and its path returned.
        """
        from lgf_fem.view import pictures

        self._require_unchanged()
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "picture.png") if output is None else Path(output)
            if path.suffix.lower() != ".png" or not path.absolute().parent.is_dir():
                raise InputError(f"{path}: give the name of a .png file in a folder that exists.")
            for note in pictures.view(self, field, path, key="field"):
                warnings.warn(note, RuntimeWarning, stacklevel=2)
            return _shown(path, ax) if output is None else path


def _shown(path: Path, ax: Any) -> Any:
    from matplotlib import pyplot

    image = pyplot.imread(path)
    if ax is None:
        height, width = image.shape[:2]
        ax = pyplot.figure(figsize=(8, 8 * height / width)).add_axes((0, 0, 1, 1))
    ax.imshow(image)
    ax.set_axis_off()
    return ax


def load(folder: str | PathLike[str]) -> Run:
    """Open the results folder of a finished or stopped run."""
    if not isinstance(folder, str | PathLike):
        raise InputError(f"Give the name of a results folder, not {type(folder).__name__}.")
    run = stored.load(folder)
    return Run(**vars(run), _result_file=_stamp(run.folder))
