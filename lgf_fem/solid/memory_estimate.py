"""The memory that verifying a part takes, and whether its matrix should be factored."""

from math import log2

from lgf_fem.geometry.mesh_counts import MeshCounts
from lgf_fem.geometry.serial_mesh import SHAPES

# The matrix is factored if that takes at most this many bytes in all, or at most this share of the free memory.
MAX_FACTORED_BYTES = 7e9
MAX_FACTORED_SHARE = 0.6


def verification_memory_estimates(mesh: MeshCounts, block_size: int) -> tuple[float, float]:
    """In bytes, at second order: with the whole matrix factored, and with only its first-order part."""
    dimension = SHAPES[mesh.shape][0]
    # The bytes of the first-order factors, for each node and pair of components.
    coupled = 150 * mesh.thickness if dimension == 3 else 48 * log2(mesh.nodes)
    factors = mesh.nodes * block_size**2 * coupled
    matrix = mesh.nodes * 2**dimension * block_size**2 * 1_200
    return matrix + 2 ** (dimension + (dimension == 3)) * factors, 1.3 * matrix + factors


def should_factor(factored: float, iterated: float, free: float) -> bool:
    """From the bytes that each way would take, and those that are free."""
    affordable = min(max(MAX_FACTORED_BYTES, MAX_FACTORED_SHARE * free), 0.9 * free)
    return factored < max(affordable, iterated)
