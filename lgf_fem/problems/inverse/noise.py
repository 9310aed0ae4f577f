"""How much each sensor counts: by its stated noise, or else by the spread of the readings of its kind."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.notes import Note, Notes
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.problems.inverse.settings import Inversion


@dataclass(frozen=True)
class Noise:
    """An entry for each sensor. Residuals are divided by `deviations`, which are true ones only if `is_stated`."""

    deviations: Array
    is_stated: bool
    is_flux: Mask
    # Of all readings of the sensor's kind about their mean.
    spreads: Array
    notes: list[Note]


def noise_of(settings: Inversion, measured: Array) -> Noise:
    """`measured` is indexed by shot, time and sensor."""
    table, is_flux = settings.measurements, settings.is_flux
    notes = Notes()
    spreads, sizes = np.ones(len(is_flux)), np.ones(len(is_flux))
    for kind in (is_flux, ~is_flux):
        of_kind = measured[..., kind]
        if len(present := of_kind[~np.isnan(of_kind)]):
            sizes[kind] = size = float(np.sqrt(np.mean(present**2))) or 1.0
            spreads[kind] = present.std() if np.ptp(present) else size
    if table is None or not table.given("noise", "relative_noise"):
        return Noise(spreads, False, is_flux, spreads, [])
    if isinstance(table.noise, dict):
        deviations = _by_name(table.noise, settings)
    elif table.noise is None:
        deviations = (table.relative_noise or 0.0) * sizes
    else:
        deviations = table.noise * spreads / spreads[np.argmin(is_flux)]
        if is_flux.any() and not is_flux.all():
            notes.info(
                f"measurements.noise is taken as the temperatures'. The fluxes get {deviations[is_flux][0]:.3g}, the "
                "same share of their spread; to state theirs, write noise = { temperature = ..., flux = ... }."
            )
    return Noise(deviations, True, is_flux, spreads, notes)


def _by_name(stated: dict[str, float], settings: Inversion) -> Array:
    """A sensor's own name goes before that of its line, and that before its kind."""
    kind = "temperature" if settings.kind == "heat" else "pressure"
    names = [(name, line, kind if probe.flux is None else "flux") for name, line, probe in settings.probes]
    known = list(dict.fromkeys(name for some in names for name in some))
    if strays := [name for name in stated if name not in known]:
        hint = suggest(strays[0], known[:40], "names")
        raise InputError(f"problem.measurements.noise: there is no sensor or kind {strays[0]!r}. {hint}")
    if bare := [some[0] for some in names if not stated.keys() & set(some)]:
        raise InputError(f"problem.measurements.noise: there is no entry for {bare[0]!r}, or for its kind.")
    return np.array([next(stated[name] for name in some if name in stated) for some in names])
