"""The `[problem]` table of a topology study: a structure with its requirements, designed by the density method."""

from typing import Any, Self

from pydantic import model_validator

from lgf_fem.core.settings import Positive, setting
from lgf_fem.problems.density.settings import DesignSettings
from lgf_fem.responses.settings import Requirements


class Topology(Requirements, DesignSettings):
    volume_penalty: Positive | None = setting("The paper's penalty on excess volume, in place of the constraint.")

    @property
    def needs_verification(self) -> bool:
        has_limits = any(constraint.kind.needs_verification for constraint in self.constraints)
        return has_limits or any(kind.needs_shape for kind in self.manufacturing.stated)

    @property
    def is_gradual(self) -> bool:
        """A part that is hot may be better with less material than it is allowed."""
        return any(one.is_gradual for one in self.responses) or self.manufacturing.reshapes or self.is_heated

    @property
    def may_accelerate(self) -> bool:
        """A limit changes its meaning with the penalty and the grid. Under weight, a hurried design falls apart."""
        is_plain = self.objective in ("compliance", "heat", "mechanism") and not self.constraints
        is_plain &= self.volume_penalty is None
        has_weight = self.inertia_relief or any(load.kind.acts_on_material for load in self.loads)
        return is_plain and self.start is None and not has_weight and not self.is_gradual

    def dependent_defaults(self) -> dict[str, Any]:
        if self.volume_penalty is not None:
            return {"projection": 0.0}
        if self.is_gradual or not self.projection:
            return {}
        # A full penalty on the filter's grey rim favours stout members, so it rises as the projection removes that.
        return {"penalty": [1.0, 3.0], "continuation": "together"}

    @model_validator(mode="after")
    def _limits_material(self) -> Self:
        if self.volume_fraction is None and not self.is_lightest:
            raise ValueError("volume_fraction is missing. Add it, or ask for objective = 'mass' under a limit.")
        if self.volume_penalty is not None and (self.is_gradual or self.manufacturing.stated):
            raise ValueError("volume_penalty is the paper's plain form. Leave it out of a study like this one.")
        return self
