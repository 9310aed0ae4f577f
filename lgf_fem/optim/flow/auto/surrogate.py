"""For a projected design: the optimizer goes on along a learned model of the physics alone.

Filter and projection are cheap and known, and they are what keeps true steps short. So only the objective's dependence
on the density is modelled. If a cell's density moves by m, its sensitivity becomes

    sensitivity + how much more its material is missed once that is scarce + curvature x (m - momentum x last move).

The curvature is learned as MMA's asymptotes are: it falls while a cell keeps its direction, and rises when that turns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.flow.auto import coast
from lgf_fem.optim.flow.policy import Situation
from lgf_fem.optim.problem import Split
from lgf_fem.optim.records import Evaluation, Forecast, Sample
from lgf_fem.optim.serialization import storable


@dataclass(frozen=True)
class SurrogateTuning:
    # The optimizer's steps on the model, where solves are cheap and where they are dear; and their move limit as a
    # multiple of a true step's.
    steps: tuple[int, int] = (12, 24)
    move_limit: float = 2.5
    # A cell's reach is the move of its density over which its sensitivity changes by about its own size.
    first_reach: float = 0.4
    reach_range: tuple[float, float] = (0.01, 2.0)
    # Factors on it: if the cell keeps its direction by more than the least move, if it turns, and after a rejection.
    grow: float = 1.3
    shrink: float = 0.6
    cut_back: float = 0.4
    min_move: float = 1e-4
    momentum: float = 0.7
    # Material is missed as the inverse of the density plus this.
    scarcity: float = 0.2


TUNING = SurrogateTuning()


@storable
@dataclass
class Surrogate:
    # For each variable: its reach, and the last move of its density.
    reach: Array
    last_move: Array
    # Whether the last forecast went too far, and whether a true step is due.
    overshot: bool = False
    waits: bool = False

    @classmethod
    def of(cls, variables: int) -> "Surrogate":
        return cls(np.full(variables, TUNING.first_reach), np.zeros(variables))

    def observe(self, situation: Situation) -> None:
        split, previous, self.waits = situation.split, situation.previous, False
        if split is None or previous is None:
            return
        move = split.on_variables(split.field - split.through(previous.x, previous.context)[0])
        trend = move * self.last_move * (np.abs(move) > TUNING.min_move)
        factor = 1 + (TUNING.grow - 1) * (trend > 0) + (TUNING.shrink - 1) * (trend < 0)
        self.reach, self.last_move = np.clip(self.reach * factor, *TUNING.reach_range), move

    def propose(self, situation: Situation) -> Forecast | None:
        split, domain, context, at = situation.split, situation.domain, situation.context, situation.next_iterate
        if split is None or self.waits:
            return None
        model, move_limit = self._model(split, domain.ranks), TUNING.move_limit * split.move_limit(context)
        for _ in range(steps := TUNING.steps[split.is_dear]):
            density, pullback = split.through(at.x, context)
            sensitivity = model(density)
            at = situation.optimizer.step(at, Evaluation(0.0, pullback(sensitivity), move_limit=move_limit), domain)
        change = domain.ranks.dot(split.sensitivity + sensitivity, density - split.field) / 2
        # While the problem changes once for each solve, a forecast stands for one epoch.
        horizon = min(steps, situation.epochs_left) if context.progress == 1 else 0
        end = replace(at, epoch=situation.next_iterate.epoch + horizon)
        return Forecast(end, horizon, 0, situation.current.objective + change)

    def _model(self, split: Split, ranks: Ranks) -> Callable[[Array], Array]:
        """From a density to its sensitivity."""
        now, sensitivity = split.field, split.sensitivity
        # Where the sensitivity is near 0, the worth of material at the design's boundary gives the curvature a scale.
        greyness = now * (1 - now) + 1e-9
        worth = ranks.dot(greyness, np.abs(sensitivity)) / ranks.dot(greyness, split.volumes) * split.volumes
        curvature = (np.abs(sensitivity) + worth) / (2 * split.from_variables(self.reach))
        centre = now + TUNING.momentum * (not self.overshot) * split.from_variables(self.last_move)
        helping = np.minimum(sensitivity, 0)

        def modelled(density: Array) -> Array:
            scarcer = np.maximum(now - density, 0) / (np.maximum(density, 0) + TUNING.scarcity)
            return sensitivity + helping * scarcer + curvature * (density - centre)

        return modelled

    def judge(self, situation: Situation, forecast: Forecast, check: Sample | None) -> tuple[bool, float]:
        if situation.current.context.progress < 1:
            is_accepted, self.overshot = coast.judged(situation, check)
        else:
            is_accepted = check is not None and check.objective < situation.current.objective
            self.overshot = not is_accepted
        if not is_accepted:
            self.reach = np.clip(TUNING.cut_back * self.reach, *TUNING.reach_range)
            # A shorter forecast gets one try, unless this one could not even be solved.
            self.waits = check is None or situation.last == "rejected"
        return is_accepted, TUNING.steps[0] if is_accepted else -1.0
