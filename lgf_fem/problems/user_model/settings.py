"""The `[problem]` table that `lgf.design` writes from its arguments."""

from typing import Self

from pydantic import model_validator

from lgf_fem.core.settings import Number, Range, Section, setting
from lgf_fem.problems.density.settings import DesignSettings

# What resolved.toml and checkpoints call a study of this kind.
KIND = "functional"
# The user's parameters go from their first values to their last as a study's penalty goes between these.
PENALTY_RANGE = [1.0, 3.0]
# A parameter that changes by more than this factor is interpolated in its logarithm.
MAX_LINEAR_RATIO = 20.0


class FunctionalLimits(Section):
    """The values that a further functional may have."""

    low: Number | None = setting("The least value that the functional may have.")
    high: Number | None = setting("The greatest value that the functional may have.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("give a lower limit, an upper one, or both.")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("the lower limit must be below the upper one. For an equality, give a narrow range.")
        return self


class ParameterRange(Section):
    first: Number = setting("The Constant's value at the start of the continuation.", ...)
    last: Number = setting("Its value in the real problem.", ...)

    def at(self, share: float) -> float:
        """Linear; or geometric if it spans decades, since even steps would rush through the first of those."""
        ratio = self.last / self.first if self.first else 0.0
        if ratio > MAX_LINEAR_RATIO or 0 < ratio < 1 / MAX_LINEAR_RATIO:
            return self.last * ratio ** (share - 1)
        return (1 - share) * self.first + share * self.last


class UserModelSettings(DesignSettings):
    penalty: Range = setting("It only paces the parameters, since the model interpolates.", [3.0, 3.0], exclude=True)
    parameters: list[ParameterRange] = setting("The Constants of the model that the continuation moves.", [])
    constraints: list[FunctionalLimits] = setting("The limits of each further functional.", [])
    checksum: str = setting("Of the mesh, and of the cells that the script has marked as solid or void.", ...)

    @property
    def is_gradual(self) -> bool:
        return self.manufacturing.reshapes or (self.volume_fraction is None and bool(self.constraints))

    def parameters_at(self, penalty: float) -> list[float]:
        share = (penalty - PENALTY_RANGE[0]) / (PENALTY_RANGE[1] - PENALTY_RANGE[0])
        return [change.at(share) for change in self.parameters]
