"""What a verified part teaches the optimizer: how much worse than its cells a design is, so that it allows for that.

Most limits get one factor. A stress peaks in few places, so it gets a factor for each cell. Where the cells cannot
show the cause, such as a pinhole, a crevice or a thin neck, no factor helps. There the lightest solid grows, as a bone
does (Mattheck and Burkhardt, 1990). It may lose material only near the peaks that the cells do show, such as a notch:
elsewhere that would make new thin places for those that are mended.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lgf_fem.backends.mesh import Mesh
from lgf_fem.core.ranks import Array, Mask
from lgf_fem.optim.context import Adaptive, Context
from lgf_fem.optim.records import Sample
from lgf_fem.optim.serialization import storable
from lgf_fem.optim.tape import Pullback
from lgf_fem.physics.equilibrium import States
from lgf_fem.problems.density.density_map import DensityMap
from lgf_fem.problems.density.move_limits import MoveLimitScale
from lgf_fem.problems.topology.outcome import KeptStates
from lgf_fem.responses.on_density import Correction
from lgf_fem.responses.stress import StressCorrection

# Round by round, the part is aimed this share within a limit: each round's part differs a little from the last.
MARGINS = (0.015, 0.025, 0.05)
# No round changes a value by more than this factor.
MAX_CORRECTION = 1.3
# Round by round, stress is aimed at this share of its limit: each new mesh finds other peaks.
STRESS_TARGETS = (0.96, 0.91, 0.85)
# A node's stress is put down to the cells within this distance.
NEIGHBOURHOOD_CELLS = 2.0
# No round raises a cell's stress by more than this factor.
MAX_STRESS_CORRECTION = 1.3
# All cells get the factor that suffices for this share of the high stresses.
COMMON_QUANTILE = 0.5
# A peak is unseen by the cells if it is this many times their stress.
MIN_UNSEEN_RATIO = 1.25
# Cells within this distance of a peak that they do see may lose material.
FREED_CELLS = 3.0
# Near an unseen peak, the variables grow by this times its excess over the target.
GROWTH_RATE = 0.5
MAX_GROWTH = 0.4
# A grey cell whose stress is this many times the limit spans a crack.
MIN_CRACK_UTILISATION = 1.08
# The variables around a crack grow by this much in each step.
BRIDGING_STEP = 0.06


@storable
@dataclass(frozen=True)
class DensityFloor(Adaptive):
    """What the part has been given for good, on each cell. The variables only say how much is added to that."""

    values: Array


@dataclass(frozen=True)
class Violation:
    """A limit that the part exceeds."""

    # That of its constraint.
    key: str
    # The part's value over the optimizer's.
    ratio: float
    lower: bool
    # For a stress: the part's nodes, in the mesh's coordinates, and their stress over the limit.
    points: Array | None = None
    utilisation: Array | None = None


def above_floor(x: Array, context: Context) -> tuple[Array, Pullback]:
    """A stage of the tape, before the filter."""
    if (floor := context.find(DensityFloor)) is None:
        return x, lambda seed: seed
    return floor.values + (1 - floor.values) * x, lambda seed: (1 - floor.values) * seed


def tightened(
    violations: list[Violation], done: int, sample: Sample, kept: KeptStates, density_map: DensityMap
) -> tuple[Array, list[Adaptive]]:
    """From the run's result after `done` rounds: the start of the next round, and its corrections."""
    context, mesh = sample.context, density_map.site.engine.mesh
    updates: list[Adaptive] = [MoveLimitScale()]
    repairs = []
    for violation in violations:
        mesh.notes.info(f"{violation.key}: a verified part exceeded this limit, so the optimizer has tightened it.")
        if violation.points is None:
            margin = MARGINS[min(done, len(MARGINS) - 1)]
            wanted = violation.ratio * (1 - margin if violation.lower else 1 + margin)
            factor = np.clip(wanted, 1 / MAX_CORRECTION, MAX_CORRECTION)
            so_far = context.find(Correction, violation.key) or Correction(1.0)
            updates.append(Correction(float(factor) * so_far.factor, owner=violation.key))
            continue
        raised = (context.find(StressCorrection, violation.key) or StressCorrection(1.0)).factors
        target = STRESS_TARGETS[min(done, len(STRESS_TARGETS) - 1)]
        repairs.append(repair := _StressRepair(violation, target, kept.utilisation[violation.key], mesh))
        updates.append(StressCorrection(raised * repair.factors(raised), owner=violation.key))
    if not repairs or not density_map.settings.is_lightest or mesh.dimension == 2:
        return sample.x, updates
    growth, present = np.max([one.growth() for one in repairs], axis=0), above_floor(sample.x, context)[0]
    held = density_map.free & ~(np.any([one.freed() for one in repairs], axis=0) & (growth == 0))
    floor = DensityFloor(np.where(held, np.minimum(present + growth, 1.0), 0.0))
    return np.where(held, 0.0, present), [*updates, floor]


class _StressRepair:
    """The part's nodes whose stress is above the target, beside the owned cells, whose stress is `believed`."""

    def __init__(self, violation: Violation, target: float, believed: Array, mesh: Mesh) -> None:
        assert violation.points is not None and violation.utilisation is not None
        high = violation.utilisation > target
        self.points, self.stresses, self.target = violation.points[high], violation.utilisation[high], target
        self.mesh, self.believed, self.centres = mesh, believed, mesh.centres_at(slice(None))
        near = KDTree(self.centres).query_ball_point(self.points, NEIGHBOURHOOD_CELLS * mesh.cell_size)
        self.node_of_pair = np.repeat(np.arange(len(near)), [len(cells) for cells in near])
        self.cell_of_pair = np.concatenate([*near, []]).astype(int)
        self.unseen = self.stresses > MIN_UNSEEN_RATIO * self._largest_at_nodes(believed)

    def _largest_at_nodes(self, of_cells: Array) -> Array:
        here = np.full(len(self.points), 1e-9)
        np.maximum.at(here, self.node_of_pair, of_cells[self.cell_of_pair])
        return np.max(self.mesh.ranks.collect(here), axis=0)

    def _largest_on_cells(self, of_nodes: Array, least: float) -> Array:
        found = np.full(len(self.centres), least)
        np.maximum.at(found, self.cell_of_pair, of_nodes[self.node_of_pair])
        return found

    def factors(self, raised: Array | float) -> Array:
        """On the cells' stress, beyond those by which it is `raised` already."""
        needed = self.stresses / self.target / self._largest_at_nodes(raised * self.believed)
        needed = np.minimum(needed, MAX_STRESS_CORRECTION)
        # What most peaks need, all cells get: a factor that jumps from place to place leaves lumps.
        return self._largest_on_cells(needed, max(float(np.quantile(needed, COMMON_QUANTILE)), 1.0))

    def growth(self) -> Array:
        wanted = np.minimum(GROWTH_RATE * (self.stresses - self.target), MAX_GROWTH)
        return self._largest_on_cells(np.where(self.unseen, wanted, 0.0), 0.0)

    def freed(self) -> Mask:
        seen = KDTree(self.points[~self.unseen])
        return np.isfinite(seen.query(self.centres, distance_upper_bound=FREED_CELLS * self.mesh.cell_size)[0])


def bridged_cracks(states: States, density_map: DensityMap) -> list[Adaptive]:
    """Growth can leave grey in a crack. More grey there has more stress, so the gradient alone would never close it."""
    if (floor := states.context.find(DensityFloor)) is None:
        return []
    utilisation = np.max([*states.utilisation.values()], axis=0)
    cracked = (utilisation > MIN_CRACK_UTILISATION) & (states.density < 0.9) & (floor.values > 0)
    if not density_map.ranks.any(cracked):
        return []
    nearness = density_map.filter.apply(1.0 * cracked)
    around = nearness > 0.2 * density_map.ranks.min(nearness[cracked])
    return [DensityFloor(np.minimum(floor.values + BRIDGING_STEP * (around & density_map.free), 1.0))]
