"""The tables of a study file, and the optimizer and flow that they describe."""

from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.settings import Count, NonNegative, Positive, Section
from lgf_fem.geometry.settings import MeshSettings
from lgf_fem.optim.flow.auto import Auto
from lgf_fem.optim.flow.policy import Flow
from lgf_fem.optim.flow.scheduled import Scheduled
from lgf_fem.optim.flow.scheduled.derivatives import Scheme
from lgf_fem.optim.optimizers.adam import Adam
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.optimizers.descent import GradientDescent, ScaledDescent
from lgf_fem.optim.optimizers.mma import MMA
from lgf_fem.optim.optimizers.newton import Newton
from lgf_fem.optim.optimizers.oc import OC
from lgf_fem.problems import KINDS
from lgf_fem.problems.base import Defaults, ProblemSettings
from lgf_fem.problems.user_model.settings import Functional

OPTIMIZERS: dict[str, Any] = {
    "oc": OC,
    "mma": MMA,
    "descent": GradientDescent,
    "adam": Adam,
    "newton": Newton,
}


class OptimizerSettings(Section):
    kind: str | None = None
    max_solves: Count | None = None
    max_epochs: Annotated[int, Field(ge=0)] | None = None
    tolerance: NonNegative | None = None
    lr: Positive | None = None
    betas: Annotated[list[Annotated[float, Field(ge=0, lt=1)]], Field(min_length=2, max_length=2)] | None = None
    eps: NonNegative | None = None
    move: Annotated[float, Field(gt=0, le=1)] | None = None
    damping: Annotated[float, Field(gt=0, le=2)] | None = None

    @field_validator("kind")
    @classmethod
    def _known(cls, kind: str) -> str:
        if kind not in OPTIMIZERS:
            raise ValueError(f"there is no optimizer {kind!r}. {suggest(kind, OPTIMIZERS, 'kinds')}")
        return kind

    def resolved(self, defaults: Defaults) -> Self:
        kind = self.kind or defaults.kind
        filled: dict[str, Any] = {"kind": kind, "tolerance": defaults.tolerance}
        if self.max_epochs is None:
            filled["max_solves"] = defaults.max_solves
        if kind == "adam" and self.lr is None:
            # Any fixed eps would be a gradient in somebody's units.
            filled |= {"lr": defaults.step, "eps": 0.0}
        return self.model_copy(update=filled | self.model_dump(exclude_none=True))

    def build(self, defaults: Defaults) -> Optimizer:
        rule = OPTIMIZERS[self.kind or defaults.kind]
        given = {key: getattr(self, key) for key in self.given("lr", "betas", "eps", "move", "damping")}
        taken = [field.name for field in fields(rule)]
        for key in given:
            if key not in taken:
                raise InputError(f"optimizer.{key}: '{self.kind}' has no such setting; it takes {', '.join(taken)}.")
        return ScaledDescent(defaults.step) if rule is GradientDescent and not given else rule(**given)


class FlowSettings(Section):
    mode: Literal["auto", "off", "scheduled"] = "auto"
    levels: Count | None = None
    history: Count | None = None
    interval: Count | None = None
    order: Annotated[int, Field(ge=0, le=20)] | None = None
    rank: Count | None = None
    derivative: Scheme | None = None
    alpha: NonNegative | None = None
    threshold: NonNegative | None = None
    normalize: bool | None = None
    max_iter: Count | None = None
    unbias: bool | None = None
    method: str | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        self.build()
        return self

    def build(self) -> Flow[Any] | None:
        """The other keys are the schedule's, and may stay in a file whose mode is switched."""
        if self.mode != "scheduled":
            return Auto() if self.mode == "auto" else None
        if self.history is None or self.interval is None:
            raise ValueError("mode = 'scheduled' needs history and interval.")
        return Scheduled(**self.model_dump(exclude_none=True, exclude={"mode", "levels"}))


class OutputSettings(Section):
    every: Annotated[int, Field(ge=0)] | None = None
    pictures: bool = True
    checkpoint_seconds: NonNegative | None = None


class Study(Section):
    mesh: MeshSettings
    problem: SerializeAsAny[ProblemSettings]
    optimizer: OptimizerSettings = OptimizerSettings()
    flow: FlowSettings = FlowSettings()
    solver: SolverSettings = SolverSettings()
    output: OutputSettings = OutputSettings()

    @field_validator("problem", mode="before")
    @classmethod
    def _of_its_kind(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, dict):
            return table
        kind = table.get("kind")
        if not isinstance(kind, str) or kind not in KINDS:
            fault = "kind is missing" if kind is None else f"there is no kind {kind!r}"
            raise ValueError(f"{fault}. {suggest(str(kind), KINDS, 'kinds')}")
        return KINDS[kind][0].model_validate(table, context=info.context)


class FunctionalStudy(Study):
    """What `lgf.design` runs. Its mesh and its solver are the script's."""

    mesh: MeshSettings = Field(default=MeshSettings.model_construct(), exclude=True)
    solver: SolverSettings = Field(default=SolverSettings(), exclude=True)
    problem: Functional

    @field_validator("problem", mode="before")
    @classmethod
    def _of_its_kind(cls, table: Any, info: ValidationInfo) -> Any:
        return table
