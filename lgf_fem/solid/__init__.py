"""The part that a design stands for, as a solid of second-order simplices, and what DOLFINx finds of it.

density -> level set -> `body_fitted` mesh -> `analysis_model` -> `statics` -> `stresses` -> `modes` -> `records`

`analysis` takes the steps from the model on. The level set and its cutting are in `geometry.body_fitted`.
"""

# It must be loaded before DOLFINx and PETSc, which the modules here import.
import lgf_fem.backend  # noqa: F401
