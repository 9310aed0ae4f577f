"""A job of its own, since importing dolfinx-adjoint switches taping on for the whole process."""

import json

import numpy as np

from benchmarks import stock_adjoint
from benchmarks.common import WORLD, model, say
from benchmarks.time_stepping import against_stock
from tests.support import evaluate

loads = [{"where": {"z": 1.0}, "pressure": 1.0}]
built = model("block", problem__loads=loads, solver={"method": "multigrid", "tolerance": 1e-12})
x = built.probe(np.random.default_rng(0))[0]
found, (value, gradient) = evaluate(built, x), stock_adjoint.compliance(built, built.filter.apply(x))
apart = WORLD.norm(built.filter.transpose(gradient) - found.gradient) / WORLD.norm(found.gradient)
differences = {
    "topology": max(apart, abs(value / found.objective - 1)),
    "heat": against_stock("heat", problem__time__steps=5)[2],
    "wave": against_stock("wave", mesh__cells=[3, 3], problem__time__steps=20)[2],
}
say(json.dumps(differences))
