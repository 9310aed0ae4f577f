"""Heat that flows into a part. None of it depends on the design."""

from functools import partial

import numpy as np

from lgf_fem.core.settings import Number
from lgf_fem.physics.loads.base import AppliedLoad, Load, LoadKind, LoadSite


def _heat(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    return AppliedLoad(site.engine.shares(load.where or [], f"{key}.where")[:, None] * load.value)


def _flux(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    return AppliedLoad(site.areas(load, key) * load.value)


def _source(site: LoadSite, load: Load, key: str) -> AppliedLoad:
    region = site.engine if load.where is None else site.engine.volume(load.where, f"{key}.where")
    return AppliedLoad(site.thickness * region.spread(np.ones(len(site.engine.mesh.cell_ids)))[:, None] * load.value)


_thermal = partial(LoadKind, type=Number, is_thermal=True)
KINDS = [
    _thermal(
        key="heat", quantity="heat", description="The total heat, spread over the region.", apply=_heat, region="total"
    ),
    _thermal(
        key="flux",
        quantity="heat per area",
        description="Heat for each area of the surface.",
        apply=_flux,
        region="surface",
    ),
    _thermal(
        key="source",
        quantity="heat per volume",
        description="Heat for each volume, void or solid.",
        apply=_source,
        region="cells",
        where="optional",
        acts_on_void=True,
    ),
]
