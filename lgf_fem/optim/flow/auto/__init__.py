"""A flow that chooses its own model and horizon, and checks every forecast with a true solve."""

from dataclasses import dataclass, field

from lgf_fem.optim.domain import Domain
from lgf_fem.optim.flow.auto.coast import Coast
from lgf_fem.optim.flow.auto.drift import Drift
from lgf_fem.optim.flow.auto.line import Line
from lgf_fem.optim.flow.auto.secant import Secant
from lgf_fem.optim.flow.auto.stretch import Stretch
from lgf_fem.optim.flow.policy import Flow, Forecaster, Situation
from lgf_fem.optim.records import Forecast, Sample
from lgf_fem.optim.serialization import storable

# Forecasts may cost this many solves more than they save before the flow pauses.
CREDIT = 6.0
# The pause, in true steps: at first, and at most.
PAUSE, LONGEST_PAUSE = 4, 256


@storable
@dataclass
class Memory:
    model: Secant | Line | Stretch | Coast | None = None
    drift: Drift = field(default_factory=Drift)
    credit: float = CREDIT
    pause: int = PAUSE
    wait: int = 0

    @property
    def forecaster(self) -> Forecaster:
        assert self.model is not None
        return self.drift if self.drift.noisy else self.model


@dataclass(frozen=True)
class Auto(Flow[Memory]):
    """Learn the optimizer's dynamics from its recent path, and follow them for as long as that pays."""

    def start(self, domain: Domain, owned: int) -> Memory:
        return Memory()

    def observe(self, memory: Memory, situation: Situation) -> None:
        situation, _ = situation.as_descended()
        memory.model = memory.model or _model_for(situation)
        memory.model.observe(situation)
        if not isinstance(memory.model, Stretch | Coast):
            memory.drift.observe(situation)
        memory.wait -= 1

    def propose(self, memory: Memory, situation: Situation) -> Forecast | None:
        if memory.wait > 0 or situation.epochs_left < 1:
            return None
        return memory.forecaster.propose(situation.as_descended()[0])

    def judge(self, memory: Memory, situation: Situation, forecast: Forecast, check: Sample | None) -> bool:
        situation, check = situation.as_descended(check)
        kept, saved = memory.forecaster.judge(situation, forecast, check)
        memory.credit = min(memory.credit + saved, CREDIT)
        if memory.credit == CREDIT:
            memory.pause = max(memory.pause // 2, PAUSE)
        elif memory.credit < 0:
            memory.credit, memory.wait = 1.0, memory.pause
            memory.pause = min(2 * memory.pause, LONGEST_PAUSE)
        return kept

    def carried(self, memory: Memory) -> Memory | None:
        return Memory(memory.model.landed()) if isinstance(memory.model, Coast) else None

    def suspects_noise(self, memory: Memory) -> bool:
        return memory.drift.noisy


def _model_for(situation: Situation) -> Secant | Line | Stretch | Coast:
    if situation.current.context.progress < 1:
        return Coast()
    family = "design" if situation.domain.volume is not None else situation.rule.family
    return Stretch() if family == "design" else Line() if family == "newton" else Secant()
