"""The `[shape]` table of a topology study."""

from typing import Literal

from lgf_fem.core.settings import Count, Section, setting


class ShapeSettings(Section):
    mode: Literal["auto", "off"] = setting("`off` cuts the part from the layout as it is.", "auto")
    max_solves: Count | None = setting("The most solves of the shape stage. Default: until it has settled.")
