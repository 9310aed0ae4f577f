"""The motions of a rigid body."""

import numpy as np

from lgf_fem.core.ranks import Array


def rigid_motions(points: Array, block_size: int) -> Array:
    """The null space of the stiffness, indexed by motion, node and component: translations, then rotations."""
    motions = [np.broadcast_to(shift, (len(points), block_size)) for shift in np.eye(block_size)]
    for one, other in {2: [(0, 1)], 3: [(1, 2), (2, 0), (0, 1)]}.get(block_size, []):
        motions.append(np.zeros((len(points), block_size)))
        motions[-1][:, one], motions[-1][:, other] = -points[:, other], points[:, one]
    return np.array(motions)
