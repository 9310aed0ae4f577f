"""Mirror and cyclic symmetry of the design, whatever the loads. An image is the cell whose centre is nearest to it."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

import numpy as np
import scipy

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Indices, Mask
from lgf_fem.core.settings import ONE_OR_MORE, Section, Vector, setting
from lgf_fem.geometry.frame import Frame
from lgf_fem.geometry.images import Images, cyclic_images, folded, mirror_images
from lgf_fem.geometry.settings import Plane
from lgf_fem.problems.density.rules.base import Manufacturing, RuleKind, RuleSite
from lgf_fem.problems.density.rules.directions import Axis, opposite
from lgf_fem.problems.density.rules.linking import Linking

# Within this share of a cell from its centre, an image is that cell.
MAX_EXACT_OFFSET = 0.01


class Cyclic(Section):
    axis: Axis = setting("The axis that the design repeats about.", "z")
    center: Vector = setting("A point on that axis.", ...)
    count: int = setting("How often the design repeats.", ..., ge=2, le=100)


class _Symmetry(Linking):
    breach = "have no solid image"

    def __init__(self, site: RuleSite, moves: Images) -> None:
        mesh, whole = site.engine.mesh, site.whole
        self._moves, self._site, self._surface = moves, site, mesh.design_space.surface
        self._centres = whole.gather(mesh.centres_at(slice(None)))
        # How far a point within each cell may be from its centre, about.
        if whole.lattice is not None:
            self._reach = np.full(len(self._centres), np.linalg.norm(whole.lattice.spacing) / 2)
        else:
            relative_volumes = mesh.volumes * mesh.cell_count / mesh.ranks.sum(mesh.volumes)
            sizes = mesh.cell_size * relative_volumes ** (1 / mesh.dimension)
            self._reach = whole.gather(sizes * mesh.dimension**0.5 / 2)
        is_root = mesh.ranks.rank == 0
        self.images, unmatched, exact = self._link() if is_root else ([], np.zeros(0, dtype=bool), False)
        unmatched = whole.scatter(unmatched)
        self.exact = mesh.ranks.any(exact)
        if mesh.ranks.sum(mesh.volumes[unmatched]) > 0.9 * mesh.ranks.sum(mesh.volumes):
            low, high = (mesh.frame.spell(end, 1e-3 * mesh.cell_size) for end in (mesh.low, mesh.high))
            raise InputError(f"{self.key}: the images lie outside the mesh, which spans ({low}) to ({high}). Move it.")
        super().__init__(site)
        what = "the cells with an image outside the design space"
        self._make_passive(site, np.zeros_like(unmatched), unmatched & site.free, what)

    def _images(self, points: Array) -> Iterator[Array]:
        """Those beyond the plane of a symmetric model are folded back."""
        mesh = self._site.engine.mesh
        return (folded(one, self._site.mirrors, (mesh.low + mesh.high) / 2) for one in self._moves(points))

    def _link(self) -> tuple[list[Indices], Mask, bool]:
        """Each image of all cells; the cells that lack one; and whether all other images are centres of cells."""
        from lgf_fem.geometry.nearest import inside

        centres, tree, images = self._centres, scipy.spatial.KDTree(self._centres), []
        unmatched, offsets = np.zeros(len(centres), dtype=bool), np.zeros(len(centres))
        for points in self._images(centres):
            distances, nearest = tree.query(points)
            is_far = distances > self._reach[nearest]
            unmatched[is_far] |= ~inside(self._surface, points[is_far])
            offsets = np.maximum(offsets, distances / self._reach[nearest])
            images.append(nearest.astype(np.int32))
        for image in images:
            image[unmatched] = np.flatnonzero(unmatched)
        return images, unmatched, bool(np.all(offsets[~unmatched] < MAX_EXACT_OFFSET))

    def means(self, whole: Array) -> Array:
        return sum((whole[image] for image in self.images), np.zeros(len(whole))) / len(self.images)

    def transposed_means(self, whole: Array) -> Array:
        sums = sum((np.bincount(image, whole, len(whole)) for image in self.images), np.zeros(len(whole)))
        return sums / len(self.images)

    def broken(self, solid: Mask) -> Mask:
        """An image between the centres of cells is solid if any cell around it is."""

        def without_image(whole: Mask) -> Mask:
            cells, found = np.flatnonzero(whole), np.zeros(len(whole), dtype=bool)
            if len(cells):
                tree = scipy.spatial.KDTree(self._centres[cells])
                allowed = MAX_EXACT_OFFSET if self.exact else 2.0
                for image in self._images(self._centres[cells]):
                    distances, nearest = tree.query(image)
                    found[cells] |= distances > allowed * self._reach[cells[nearest]]
            return found

        return self.whole.apply(without_image, solid)


class MirrorSymmetry(_Symmetry):
    name = "mirror"

    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        for plane in settings.mirror:
            site.whole.axis(plane.letter, self.key)
        super().__init__(site, settings.symmetries(site.engine.mesh.frame)[self.name])


class CyclicSymmetry(_Symmetry):
    name = "cyclic"

    def __init__(self, settings: Manufacturing, site: RuleSite) -> None:
        cyclic, mesh = settings.cyclic, site.engine.mesh
        assert cyclic is not None
        plane = [axis for axis, letter in enumerate(mesh.frame.letters) if letter != cyclic.axis]
        if len(plane) != 2:
            across = "xyz"[mesh.frame.across[0]]
            raise InputError(f"{self.key}.axis: the mesh is {mesh.frame}, so it can only turn about {across}.")
        centre = mesh.frame.point(cyclic.center, f"{self.key}.center")
        key = "problem.manufacturing.mirror"
        mirrors = [(site.whole.axis(one.letter, key), one.position) for one in settings.mirror]
        for axis, position in mirrors + site.mirrors:
            if axis in plane and abs(position - centre[axis]) > MAX_EXACT_OFFSET * mesh.cell_size:
                where = f"{mesh.frame.letters[axis]} = {position:g}"
                raise InputError(f"{self.key}.center: the axis must lie in the plane of symmetry {where}.")
        super().__init__(site, settings.symmetries(mesh.frame)[self.name])


def _turned(rules: Manufacturing, frame: Frame) -> Images:
    across = [axis for axis, letter in enumerate(frame.letters) if letter != rules.cyclic.axis]
    centre = frame.point(rules.cyclic.center, "problem.manufacturing.cyclic.center")
    return partial(cyclic_images, across, centre, rules.cyclic.count)


def _mirrored(rules: Manufacturing, frame: Frame) -> Images:
    return lambda points: mirror_images([one.among(frame.axes) for one in rules.mirror], points)


def _check_cyclic(rules: Manufacturing) -> None:
    axis, count = rules.cyclic.axis, rules.cyclic.count
    for kind in rules.stated:
        across = {one for one in kind.directions(rules) if one[-1] != axis}
        # Half a turn takes a line across the axis to a parallel one, and a quarter turn to the other axis.
        is_kept = across == set(map(opposite, across)) and (count == 2 or count == len(across) == 4)
        if across and not is_kept:
            raise ValueError(f"cyclic turns the design about {axis}, so {kind.key} must be along that axis too.")


def _check_mirror(rules: Manufacturing) -> None:
    mirrored = [plane.letter for plane in rules.mirror]
    if len(set(mirrored)) < len(mirrored):
        raise ValueError("mirror has two planes across one axis. Give at most one for each.")
    for kind in rules.stated:
        directions = kind.directions(rules)
        for letter in (one[-1] for one in directions if one[-1] in mirrored and opposite(one) not in directions):
            fixes = {"draw": f"Write draw = '{letter}' for two dies.", "milling": "Give both sides."}
            fix = fixes.get(kind.key, "Leave one out.")
            raise ValueError(f"{kind.key} has a top and a bottom along {letter}, which mirror would swap. {fix}")


KINDS = [
    RuleKind(
        key="cyclic",
        type=Cyclic | None,
        description="The design repeats about an axis.",
        check=_check_cyclic,
        on_cells=CyclicSymmetry,
        images=_turned,
        on_surface=lambda rules, samples: samples.without_image(_turned(rules, samples.design_space.frame)),
    ),
    RuleKind(
        key="mirror",
        type=Annotated[list[Plane], ONE_OR_MORE],
        default=[],
        description="Planes that the design is symmetric about, such as `{ x = 0.5 }`. The loads need not be.",
        check=_check_mirror,
        on_cells=MirrorSymmetry,
        images=_mirrored,
        on_surface=lambda rules, samples: samples.without_image(_mirrored(rules, samples.design_space.frame)),
    ),
]
