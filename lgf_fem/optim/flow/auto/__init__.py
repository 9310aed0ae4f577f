"""A flow that chooses its own model and horizon, and checks every forecast with a true solve.

The model is `Secant` for descent and Adam, `Line` for Newton's method, `Stretch` for designs, and `Coast` while
continuation changes the problem at each solve. `Drift` replaces the first two while the objective is noisy, and
`Surrogate` the last two if the problem offers a `Split`.
"""

from dataclasses import dataclass, field, replace

from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.auto import stretch
from lgf_fem.optim.flow.auto.coast import Coast
from lgf_fem.optim.flow.auto.drift import Drift
from lgf_fem.optim.flow.auto.line import Line
from lgf_fem.optim.flow.auto.secant import Secant
from lgf_fem.optim.flow.auto.stretch import Stretch
from lgf_fem.optim.flow.auto.surrogate import Surrogate
from lgf_fem.optim.flow.policy import Flow, Situation
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable

# Forecasts may cost this many solves more than they save before the flow pauses.
MAX_CREDIT = 6.0
# A pause lasts so many true steps. It doubles each time, and halves while the forecasts pay.
MIN_PAUSE = 4
MAX_PAUSE = 256

# Each can `observe`, `propose` and `judge` as a `Flow` does. Its `judge` also returns the solves that were saved.
type Forecaster = Secant | Line | Stretch | Coast | Surrogate


@storable
@dataclass
class Memory:
    model: Forecaster | None = None
    drift: Drift = field(default_factory=Drift)
    credit: float = MAX_CREDIT
    pause: int = MIN_PAUSE
    # The true steps that are left of a pause.
    wait: int = 0

    @property
    def forecaster(self) -> Forecaster | Drift:
        assert self.model is not None
        return self.drift if self.drift.noisy else self.model


@dataclass(frozen=True)
class Auto(Flow[Memory]):
    """Learn the optimizer's dynamics from its recent path, and follow them for as long as that pays."""

    def start(self, domain: Domain, owned: int) -> Memory:
        return Memory()

    def observe(self, memory: Memory, situation: Situation) -> None:
        situation, _ = situation.with_decay()
        memory.model = _model_for(situation, memory.model)
        memory.model.observe(situation)
        if isinstance(memory.model, Secant | Line):
            memory.drift.observe(situation)
        memory.wait -= 1

    def propose(self, memory: Memory, situation: Situation) -> Forecast | None:
        if memory.wait > 0 or situation.epochs_left < 1:
            return None
        forecast = memory.forecaster.propose(situation.with_decay()[0])
        model = type(memory.forecaster).__name__.lower()
        return forecast and replace(_with_penalty(forecast, situation, -1.0), model=model)

    def judge(self, memory: Memory, situation: Situation, forecast: Forecast, check: Sample | None) -> bool:
        situation, check = situation.with_decay(check)
        is_accepted, saved = memory.forecaster.judge(situation, _with_penalty(forecast, situation, 1.0), check)
        memory.credit = min(memory.credit + saved, MAX_CREDIT)
        if memory.credit == MAX_CREDIT:
            memory.pause = max(memory.pause // 2, MIN_PAUSE)
        elif memory.credit < 0:
            memory.credit, memory.wait = 1.0, memory.pause
            memory.pause = min(2 * memory.pause, MAX_PAUSE)
        return is_accepted

    def carried(self, memory: Memory) -> Memory | None:
        if isinstance(memory.model, Surrogate):
            return Memory(memory.model)
        return Memory(memory.model.after_continuation()) if isinstance(memory.model, Coast) else None

    def suspects_noise(self, memory: Memory) -> bool:
        return memory.drift.noisy


def _with_penalty(forecast: Forecast, situation: Situation, sign: float) -> Forecast:
    """The models count weight decay as a part of the objective, and the history does not."""
    if forecast.expected is None:
        return forecast
    return replace(forecast, expected=forecast.expected + sign * situation.decay_penalty(forecast.iterate.x))


def _model_for(situation: Situation, model: Forecaster | None) -> Forecaster:
    if situation.split is not None and situation.optimizer.holds_constraints:
        return model if isinstance(model, Surrogate) else Surrogate.of(len(situation.current.x))
    if model is not None:
        return Stretch(stretch.TUNING.min_steps) if isinstance(model, Surrogate) else model
    if situation.current.context.progress < 1:
        return Coast()
    family = "design" if situation.domain.volume is not None else situation.optimizer.family
    return Stretch() if family == "design" else Line() if family == "newton" else Secant()
