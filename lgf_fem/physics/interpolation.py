"""What a cell of some density has of the solid material's properties."""

from dataclasses import dataclass

import numpy as np

from lgf_fem.core.ranks import Array

# Below this density, weight and mass fade faster than stiffness; or else near-void cells would sag without limit.
FADING_DENSITY = 0.1


@dataclass(frozen=True)
class Share:
    """On each cell, with its derivative by the density."""

    value: Array
    slope: Array


def per_volume(integrals: Array, volumes: Array) -> Array:
    """From integrals over the cells to means. Some of a shape's cells have no volume."""
    return np.divide(integrals, volumes, out=np.zeros(len(volumes)), where=volumes > 0)


def modulus(density: Array, penalty: float, contrast: float) -> Share:
    """The modified SIMP law:  contrast + (1 - contrast) density^penalty."""
    density = np.maximum(density, 0.0)
    over_density = (1 - contrast) * density ** (penalty - 1)
    return Share(contrast + over_density * density, penalty * over_density)


def stress_share(density: Array, penalty: float) -> Share:
    """Of the stress that softens a cell: its modulus without a floor, which below FADING_DENSITY falls faster still.

    So void and faint members that bear nothing do not buckle. It falls less than twice as fast as the modulus, so a
    member that has to bear a force gains nothing by fading.
    """
    power = np.maximum(density, 0.0) ** (penalty - 1)
    fade = power / (power + FADING_DENSITY ** (penalty - 1))
    over_density = (1 + FADING_DENSITY ** (penalty - 1)) * fade * power
    return Share(over_density * density, over_density * (penalty + (penalty - 1) * (1 - fade)))


def fading(density: Array, exponent: float) -> Share:
    """The density itself, but below FADING_DENSITY a power that is higher by `exponent`."""
    power = np.maximum(density, 0.0) ** exponent
    fade = power / (power + FADING_DENSITY**exponent)
    scale = 1 + FADING_DENSITY**exponent
    return Share(scale * density * fade, scale * fade * (1 + exponent * (1 - fade)))
