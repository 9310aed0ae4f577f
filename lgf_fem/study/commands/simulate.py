"""Synthetic measurements from a study's true field, in the format that the inversion reads."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from lgf_fem.core.errors import InputError, within
from lgf_fem.core.ranks import Ranks
from lgf_fem.io.measurements.settings import TRACE_FORMATS
from lgf_fem.problems.inverse.settings import Inversion
from lgf_fem.problems.wave.settings import Wave
from lgf_fem.results.folder import write_text
from lgf_fem.results.signatures import is_plain_file
from lgf_fem.results.tables import as_csv
from lgf_fem.results.targets import require_target
from lgf_fem.study.config.bundled import STUDIES
from lgf_fem.study.config.identity import checksum
from lgf_fem.study.config.inputs import named_files, require_apart
from lgf_fem.study.config.settings import Study
from lgf_fem.study.run.optimization import build_model


def destination(study: Study, source: Path, output: Path | None) -> Path:
    problem = study.problem
    with within(source):
        if not isinstance(problem, Inversion):
            raise InputError(f"only heat and wave studies have measurements, and this is {problem.kind}.")
        if not problem.has_truth or not problem.sensors:
            raise InputError("to simulate, the study needs sensors, and true beside the start of each unknown.")
        if problem.time is not None and problem.time.end is None:
            raise InputError("to simulate, the study needs problem.time.end.")
    path = output or (Path(problem.measurements.file) if problem.measurements else source.with_suffix(".csv"))
    if path.suffix.lower() in (*TRACE_FORMATS, ".xlsx"):
        raise InputError(f"{path}: simulated readings are a CSV file. Name one with -o.")
    return path


def simulate(
    study: Study, source: Path, path: Path, noise: float, seed: int, every: int, ranks: Ranks, force: bool = False
) -> list[float]:
    """Write each `every`-th step with Gaussian noise. Returns its standard deviation; that of any fluxes comes last."""
    from lgf_fem.problems.inverse.misfit import SensorMisfit
    from lgf_fem.problems.inverse.model import InverseModel

    if not np.isfinite(noise):
        raise InputError("--noise must be a number, such as 0.01.")
    # These keys concern only a fit, and the file of measurements need not exist yet.
    unfitted: dict[str, object] = {"measurements": None}
    if isinstance(study.problem, Wave):
        unfitted |= {"estimate": None, "bands": []}
    study = study.model_copy(update={"problem": study.problem.model_copy(update=unfitted)})
    ranks.on_root(lambda: require_apart([source, *named_files(study)], [path]))
    replaces = ranks.on_root(lambda: require_target(path, force))
    with within(source):
        model = build_model(study, ranks)
        assert isinstance(model, InverseModel) and isinstance(model.misfit, SensorMisfit)
        true_readings = model.true_readings(noise)
    head, exact = ["time", *model.columns], np.c_[model.misfit.times, np.hstack([*true_readings])]
    ranks.on_root(lambda: require_apart(model.mesh.source.files, [path]))
    if replaces and not ranks.on_root(lambda: _is_known(path)):
        raise InputError(
            f"{path}: these may be real measurements, and --force replaces only what lgf simulate wrote. Choose "
            "another name with -o, or move the file away."
        )
    times, clean = exact[::every, 0], exact[::every, 1:]
    is_flux, deviations = np.resize(model.misfit.noise.is_flux, clean.shape[1]), np.zeros(clean.shape[1])
    kinds = [kind for kind in (~is_flux, is_flux) if kind.any()]
    for kind in kinds:
        deviations[kind] = noise * np.sqrt(np.mean(clean[:, kind] ** 2))
    noisy = clean + deviations * np.random.default_rng(seed).standard_normal(clean.shape)
    # Digits far below the noise would only lengthen the file.
    digits = int(np.clip(3 - np.log10(noise), 5, 17)) if noise else 17
    rounded = [[float(f"{value:.{digits}g}") for value in row] for row in noisy]
    rows = [[float(f"{time:.12g}"), *row] for time, row in zip(times, rounded, strict=True)]
    ranks.on_root(lambda: _write(path, as_csv([head, *rows])))
    return [float(deviations[kind][0]) for kind in kinds]


def _receipt(path: Path) -> Path:
    """Holds the checksum of what was simulated, so that the table itself stays plain for any reader."""
    return path.with_name(f".{path.name}.lgf-simulated")


def _write(path: Path, text: str) -> None:
    write_text(path, text)
    with suppress(OSError):
        write_text(_receipt(path), checksum(path))


def _is_known(path: Path) -> bool:
    """Whether a file is as its receipt says, or is the synthetic data of a bundled study."""
    known = {checksum(bundled) for bundled in STUDIES.glob("*.csv")}
    if is_plain_file(_receipt(path)):
        known.add(_receipt(path).read_text("ascii", "replace"))
    return checksum(path) in known
