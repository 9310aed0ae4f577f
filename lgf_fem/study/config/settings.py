"""The tables of a study file, and the optimizer and flow that they describe."""

from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from lgf_fem.backends.settings import SolverSettings
from lgf_fem.core.errors import InputError, suggest
from lgf_fem.core.settings import Count, NonNegative, Positive, Section, setting
from lgf_fem.core.units import Units
from lgf_fem.geometry.settings import MeshSettings, has_unit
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
from lgf_fem.physics.material import is_placeholder
from lgf_fem.problems import KINDS
from lgf_fem.problems.base import Defaults, ProblemSettings
from lgf_fem.problems.shape.settings import ShapeSettings
from lgf_fem.problems.topology.settings import Topology
from lgf_fem.problems.user_model.settings import UserModelSettings

OPTIMIZERS: dict[str, Any] = {"oc": OC, "mma": MMA, "descent": GradientDescent, "adam": Adam, "newton": Newton}
DecayRates = Annotated[list[Annotated[float, Field(ge=0, lt=1)]], Field(min_length=2, max_length=2)]


class OptimizerSettings(Section):
    kind: str | None = setting("`mma`, `oc`, `descent`, `adam` or `newton`. The default depends on the problem.")
    max_solves: Count | None = setting("The most true solves. The default depends on the problem.")
    max_epochs: int | None = setting("The most steps, true or forecast. N plain epochs take N + 1 solves.", ge=0)
    tolerance: NonNegative | None = setting("Of the stopping rule; 0 runs to the budget. Default: the problem's.")
    lr: Positive | None = setting("The rate. Without it `descent` and `adam` scale their steps; `newton` has 1.")
    betas: DecayRates | None = setting("Adam's decay rates, as in torch.")
    eps: NonNegative | None = setting("Adam's, as in torch. Without `lr` it is 0, so that units do not matter.")
    move: float | None = setting("The move limit of `mma` and `oc`. Default: 0.2.", gt=0, le=1)
    damping: float | None = setting("The exponent of `oc`. Default: 0.5.", gt=0, le=2)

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
    mode: Literal["auto", "off", "scheduled"] = setting("Only `scheduled` uses the keys from `history` on.", "auto")
    levels: Count | None = setting("For `auto`: the most grids to use, the study's own mesh included. Default: 4.")
    forecasts: bool | None = setting("For `auto`: `false` leaves only its continuation and grids. Default: `true`.")
    history: Count | None = setting("The true steps K in each cycle. Required for `scheduled`.")
    interval: Count | None = setting("The epochs M of each cycle. Required for `scheduled`.")
    order: int | None = setting("The total order of the polynomial library. Default: 1.", ge=0, le=20)
    rank: Count | None = setting("The number of SVD modes. Left out, the fit is in all variables.")
    derivative: Scheme | None = setting("How the rates of change are estimated. Default: `second`.")
    alpha: NonNegative | None = setting("The ridge weight of STLSQ. Default: 1e-6.")
    threshold: NonNegative | None = setting("STLSQ drops coefficients below this. Default: 1e-8.")
    normalize: bool | None = setting("Whether STLSQ scales the library's columns. Default: `true`.")
    max_iter: Count | None = setting("The most iterations of STLSQ. Default: 20.")
    unbias: bool | None = setting("Whether STLSQ refits the kept terms without the ridge. Default: `true`.")
    method: str | None = setting("`dopri5` (default), `dopri8`, `bosh3`, `adaptive_heun`, `rk4`, `midpoint`, `euler`.")

    @model_validator(mode="after")
    def _usable(self) -> Self:
        self.build()
        return self

    def build(self) -> Flow[Any] | None:
        """The other keys are the schedule's, and may stay in a file whose mode is switched."""
        if self.mode != "scheduled":
            return Auto() if self.mode == "auto" and self.forecasts is not False else None
        if self.history is None or self.interval is None:
            raise ValueError("mode = 'scheduled' needs history and interval.")
        return Scheduled(**self.model_dump(exclude_none=True, exclude={"mode", "levels", "forecasts"}))


class OutputSettings(Section):
    every: int | None = setting("Solves between frames of the series; 0 writes none. By default they thin out.", ge=0)
    pictures: bool = setting("`false` draws no PNG.", True)
    checkpoint_seconds: NonNegative | None = setting(
        "The time between checkpoints. Default: 5 s, or 100 times what the last one took if that is longer."
    )


class Study(Section):
    mesh: MeshSettings = setting("A box or a file.", ...)
    problem: SerializeAsAny[ProblemSettings] = setting(f"The physics. Its `kind` is one of {', '.join(KINDS)}.", ...)
    optimizer: OptimizerSettings = setting("The optimizer, its budget and its stopping rule.", OptimizerSettings())
    flow: FlowSettings = setting("The learned flow, which forecasts the optimizer's steps.", FlowSettings())
    shape: ShapeSettings = setting("The shape stage, which makes the part from a layout.", ShapeSettings())
    solver: SolverSettings = setting("The linear solver.", SolverSettings())
    output: OutputSettings = setting("Frames, pictures and checkpoints.", OutputSettings())

    def changed(self, table: str, **values: Any) -> Self:
        """A copy with other values in one table. They are not validated."""
        return self.model_copy(update={table: getattr(self, table).model_copy(update=values)})

    @property
    def is_verifiable(self) -> bool:
        """Whether it has a design that can be analysed without the void."""
        return isinstance(self.problem, Topology) and not any(load.kind.acts_on_void for load in self.problem.loads)

    @property
    def unit_system(self) -> Units:
        return self.problem.unit_system if isinstance(self.problem, Topology) else Units()

    @property
    def knows_its_size(self) -> bool:
        return self.unit_system.is_known or has_unit(self.mesh.file)

    @model_validator(mode="before")
    @classmethod
    def _with_units_of_file(cls, table: Any, info: ValidationInfo) -> Any:
        """STEP and IGES arrive in millimetres. The record of a run has all that applied to it, and gains nothing."""
        mesh, problem = (table.get(key) if isinstance(table, dict) else None for key in ("mesh", "problem"))
        if not (isinstance(mesh, dict) and isinstance(problem, dict)) or (info.context or {}).get("is_record"):
            return table
        if problem.get("kind") != "topology" or "scale" in mesh or not has_unit(mesh.get("file")):
            return table
        scale = {"scale": 1e-3} if problem.get("units") == "SI" else {}
        units = {} if is_placeholder(problem.get("material", {})) else {"units": "mm-N"}
        return table | {"mesh": mesh | scale, "problem": units | problem}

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


class UserModelStudy(Study):
    """What `lgf.design` runs. Its mesh and its solver are the script's."""

    mesh: MeshSettings = Field(default=MeshSettings.model_construct(), exclude=True)
    shape: ShapeSettings = Field(default=ShapeSettings(), exclude=True)
    solver: SolverSettings = Field(default=SolverSettings(), exclude=True)
    problem: UserModelSettings = setting("The design problem of the script's own model.", ...)

    @field_validator("problem", mode="before")
    @classmethod
    def _of_its_kind(cls, table: Any, info: ValidationInfo) -> Any:
        return table
