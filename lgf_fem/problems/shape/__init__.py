"""The shape stage: after the layout, the part's own smooth surface is optimized as the zero level of a spline."""
