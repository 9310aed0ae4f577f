"""The bundled heat sink, built in and as a user's own model: mpirun -n RANKS python -m benchmarks.own_heat"""

from benchmarks.common import ROOT, WORLD, head, row

# isort: split
import tempfile
from pathlib import Path

import lgf_fem as lgf
from tests.scripting.own_models import heat, square

# As the model has it, which leaves its penalty alone.
STAGED = {"problem.penalty": 3.0, "problem.continuation": "staged"}

if __name__ == "__main__":
    head("Projection", "Built in", "lgf.design", "Difference", "Seconds a solve, built in", "lgf.design")
    with tempfile.TemporaryDirectory() as place:
        keys = {"output": Path(WORLD.comm.bcast(place)), "force": True, "progress": False}
        for projection in (False, True):
            study, model = ROOT / "studies" / "heat-sink.toml", heat(square(128))
            built_in = lgf.run(study, overrides={"problem.projection": projection} | STAGED, **keys).summary
            own = lgf.design(model.functional, volume_fraction=0.4, filter_radius=0.016, projection=projection, **keys)
            objectives = [one["objective"] for one in (built_in, own.summary)]
            seconds = [one["seconds"]["solve"] / one["solves"] for one in (built_in, own.summary)]
            row(projection, *objectives, f"{objectives[1] / objectives[0] - 1:+.2%}", *seconds)
