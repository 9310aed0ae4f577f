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


def modulus(density: Array, penalty: float, contrast: float) -> Share:
    """The modified SIMP law:  contrast + (1 - contrast) density^penalty."""
    density = np.maximum(density, 0.0)
    over_density = (1 - contrast) * density ** (penalty - 1)
    return Share(contrast + over_density * density, penalty * over_density)


def fading(density: Array, exponent: float) -> Share:
    """The density itself, but below FADING_DENSITY a power that is higher by `exponent`."""
    power = np.maximum(density, 0.0) ** exponent
    fade = power / (power + FADING_DENSITY**exponent)
    scale = 1 + FADING_DENSITY**exponent
    return Share(scale * density * fade, scale * fade * (1 + exponent * (1 - fade)))
