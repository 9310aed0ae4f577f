"""Density filters. Both are linear and keep a uniform field, and `radius` means the same for both."""

from lgf_fem.backends import Engine, Mirror
from lgf_fem.core.ranks import Array
from lgf_fem.optim.stages import Pullback


class Filter:
    """A linear map as a stage of the tape. This base class is the identity."""

    def apply(self, x: Array) -> Array:
        return x

    def transpose(self, seed: Array) -> Array:
        return seed

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        return self.apply(x), self.transpose


class Chain(Filter):
    def __init__(self, links: list[Filter]) -> None:
        self.links = links

    def apply(self, x: Array) -> Array:
        for link in self.links:
            x = link.apply(x)
        return x

    def transpose(self, seed: Array) -> Array:
        for link in reversed(self.links):
            seed = link.transpose(seed)
        return seed


class Cone(Filter):
    """The mean of the cells whose centres are within the radius, weighted by  volume x (radius - distance).

    Cells beyond a symmetry plane count too, so that half a model is filtered like the whole.
    """

    def __init__(self, engine: Engine, volumes: Array, radius: float, mirrors: list[Mirror]) -> None:
        """`volumes` may be in any unit."""
        self.kernel, self.volumes = engine.cone(radius, mirrors), volumes
        self.sums = self.kernel(volumes)

    def apply(self, x: Array) -> Array:
        smooth = self.kernel(self.volumes * x)
        smooth /= self.sums
        return smooth

    def transpose(self, seed: Array) -> Array:
        smooth = self.kernel(seed / self.sums)
        smooth *= self.volumes
        return smooth


class Helmholtz(Filter):
    """Cell means of the solution of  -length^2 Laplace(y) + y = x,  with  length = radius / (2 sqrt 3).

    This is Lazarov and Sigmund's filter (2011). The mass is lumped: with the consistent one, a length
    below the cell size gives negative densities and sensitivities of the wrong sign.
    """

    def __init__(self, engine: Engine, radius: float) -> None:
        self.volumes, self.solve = engine.mesh.volumes, engine.diffusion(radius / 12**0.5)

    def apply(self, x: Array) -> Array:
        return self.solve(x) / self.volumes

    def transpose(self, seed: Array) -> Array:
        return self.volumes * self.apply(seed / self.volumes)
