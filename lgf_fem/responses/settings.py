"""The keys of a study that say what is optimized, and under which constraints."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import model_validator

from lgf_fem.core.errors import suggest
from lgf_fem.core.settings import setting, with_keys
from lgf_fem.core.units import quantity_of
from lgf_fem.physics.loads import KINDS
from lgf_fem.physics.material import YIELD_STRAINS
from lgf_fem.physics.settings import Structure
from lgf_fem.responses import CONSTRAINTS, OBJECTIVES, base

# A design meets a limit if it exceeds it by no more than this share. The default solver tolerance is no finer.
FEASIBILITY_TOL = 1e-3

if TYPE_CHECKING:
    Constraint = base.Constraint
    ObjectiveName = str
else:
    _limits = {kind.key: (kind.type | None, setting(kind.description)) for kind in CONSTRAINTS.values()}
    Constraint = with_keys(base.Constraint, __name__, _limits)
    ObjectiveName = Literal[*OBJECTIVES]
Constraint.kinds = CONSTRAINTS


class Requirements(Structure):
    objective: ObjectiveName = setting(
        " ".join(f"`{k}`: {one.description}" for k, one in OBJECTIVES.items()), "compliance"
    )
    constraints: list[Constraint] = setting("Limits that the part must meet.", [])
    guard_buckling: bool = setting("Whether the lightest part keeps a buckling factor of 1 without being asked.", True)

    @property
    def is_guarded(self) -> bool:
        """A modulus of 1 stands for any, and so says nothing on buckling."""
        is_asked = any(one.kind.needs_buckling and one.case is None and one.limit >= 1 for one in self.constraints)
        is_loaded = bool(self.cases) and not self.is_thermal and self.material.young != 1
        return self.guard_buckling and self.is_lightest and is_loaded and not is_asked

    @property
    def held_constraints(self) -> dict[str, Constraint]:
        """By their keys: the study's own, and then the guard against buckling."""
        own = {f"problem.constraints[{index}]": one for index, one in enumerate(self.constraints)}
        return own | (
            {base.GUARD_KEY: Constraint.model_validate({"min_buckling_factor": 1.0})} if self.is_guarded else {}
        )

    @property
    def goal(self) -> base.ObjectiveKind:
        return OBJECTIVES[self.objective]

    @property
    def responses(self) -> list[base.ResponseKind]:
        return [self.goal, *(constraint.kind for constraint in self.constraints)]

    @property
    def needs_material(self) -> bool:
        """Whether a constraint is violated for want of it."""
        return any(constraint.kind.max_gain is not None for constraint in self.constraints)

    @property
    def vibrates(self) -> bool:
        return any(response.needs_modes for response in self.responses)

    @property
    def buckles(self) -> bool:
        """Whether the study itself asks for a buckling factor."""
        return any(response.needs_buckling for response in self.responses)

    @property
    def limits_stress(self) -> bool:
        return any(response.needs_stress for response in self.responses)

    @property
    def is_lightest(self) -> bool:
        return self.objective == "mass"

    def spell(self, value: float, figure: str) -> str:
        """With the unit of a figure, or of a limit's key."""
        return self.unit_system.spell(value, quantity_of(figure, is_thermal=self.is_thermal))

    @model_validator(mode="after")
    def _with_strength(self) -> Self:
        material, constraints = self.material, []
        for index, one in enumerate(self.constraints):
            if one.kind.is_safety_factor and material.yield_strength is None:
                raise ValueError(f"{one.kind.key} needs material.yield_strength, or a material from the library.")
            constraints.append(one := one.against(material.yield_strength or 1.0, self.datum))
            if one.limit <= 0:
                coolest = self.spell(self.datum, "temperature")
                raise ValueError(f"constraints[{index}] is not above the coolest surroundings, at {coolest}.")
            is_real = self.unit_system.is_known and material.young != 1
            if one.kind.needs_stress and is_real and one.limit > YIELD_STRAINS[1] * material.young:
                stress, modulus = (self.spell(value, "stress") for value in (one.limit, material.young))
                raise ValueError(
                    f"constraints[{index}] allows {stress}, and the modulus is {modulus}. Check the units."
                )
        return self.with_values(constraints=constraints)

    @model_validator(mode="after")
    def _has_one_physics(self) -> Self:
        is_thermal = self.is_thermal if self.goal.is_thermal is None else self.goal.is_thermal
        for index, load in enumerate(self.loads):
            if load.kind.is_thermal != is_thermal:
                allowed = ", ".join(name for name, kind in KINDS.items() if kind.is_thermal == is_thermal)
                given = f"loads[{index}] gives {load.kind.key}"
                raise ValueError(f"{given}, but objective = '{self.objective}' takes {allowed}.")
        if is_thermal and (self.vibrates or self.buckles or self.limits_stress):
            raise ValueError("a temperature has no stress, frequency or buckling. Limit it with max_temperature.")
        if is_thermal and (self.thermal or self.inertia_relief):
            raise ValueError("thermal and inertia_relief are for a part that strains. Leave them out of conduction.")
        if not (is_thermal or self.thermal) and any(one.kind.is_temperature for one in self.constraints):
            raise ValueError("max_temperature needs a solved temperature. Add [problem.thermal], or loads of heat.")
        if is_thermal and (self.masses or any(support.displacement or support.kind for support in self.supports)):
            raise ValueError("a temperature does not move: leave out masses, displacement and a support's kind.")
        is_directed = any(one.direction and one.kind.needs_loads for one in self.constraints)
        if is_thermal and (self.springs or is_directed or any(support.components for support in self.supports)):
            raise ValueError("a temperature has no components: leave out springs, components and direction.")
        return self

    @model_validator(mode="after")
    def _has_a_solution(self) -> Self:
        if self.is_lightest and not self.needs_material:
            limits = ", ".join(name for name, kind in CONSTRAINTS.items() if kind.max_gain is not None)
            raise ValueError(f"the lightest part is none at all. Add a constraint with one of {limits}.")
        is_loaded = any(not load.kind.acts_on_material for load in self.loads)
        if self.is_lightest and not (self.masses or self.solid or is_loaded):
            advice = "Add a force, masses or solid."
            raise ValueError(f"the lightest part is none at all, since it has nothing to carry. {advice}")
        if not self.cases and any(response.needs_loads for response in self.responses):
            raise ValueError("loads is missing. Add a load, or a support with a displacement.")
        if self.vibrates and not self.material.density and not (self.masses and self.material.density == 0):
            raise ValueError("a frequency needs material.density, which may be 0 if only the masses count.")
        if self.objective == "worst_case" and self.is_displaced:
            raise ValueError("worst_case compares positive compliances, and prescribed displacements give others.")
        if self.objective == "strain_energy" and self.is_displaced:
            raise ValueError("under a prescribed displacement the least strain_energy is the softest. Use compliance.")
        if (self.output is None) == (self.objective == "mechanism"):
            raise ValueError("objective = 'mechanism' and output, the motion that it maximizes, go together.")
        if self.output is not None and not (self.springs or self.constraints):
            raise ValueError("a mechanism would move without limit. Add springs at its input and its output.")
        for case in [*self.case_weights, *(one.case for one in self.constraints if one.case is not None)]:
            if case not in self.cases:
                raise ValueError(f"no load has the case '{case}'. {suggest(case, self.cases, 'cases')}")
        return self
