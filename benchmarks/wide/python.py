"""The interfaces for Python. `benchmarks.overhead` has the steps of `minimize` and torch at a million variables."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import lgf_fem as lgf
from benchmarks.wide import Job, Maker, commands

QUIET: dict[str, Any] = {"progress": False, "force": True, "overrides": {"output.pictures": False}}


def quietly(task: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return task(*arguments, **options)


def run(size: int) -> Job:
    ours = partial(quietly, lgf.run, f"{commands.voxels(size)}.toml", "scripted", **QUIET)
    return Job(ours, lambda: lgf.load("scripted").summary["seconds"]["solve"], "its solves")


def design(size: int) -> Job:
    from benchmarks import user_models

    def plate(random: np.random.Generator) -> dict[str, Any]:
        sheet = user_models.Sheet(random, 2000 * size)
        space, form = sheet.space("P", 1), user_models.diffusion(sheet.simp(1e-2))
        state = sheet.solved(space, form, lambda v: v * user_models.dx, sheet.port(space, "top"))
        return sheet.arguments(state * user_models.dx, (0.3, 0.4))

    ours = partial(quietly, lgf.design, **user_models.arguments_of(plate, 0), max_solves=10, output="own", **QUIET)
    return Job(ours, lambda: lgf.load("own").summary["seconds"]["solve"], "its solves")


def load(size: int) -> Job:
    import pyvista

    folder = commands.finished(size)
    return Job(lambda: lgf.load(folder).mesh, partial(pyvista.read, f"{folder}/result.vtu"), "PyVista")


def minimize(size: int, *, as_method: bool) -> Job:
    scales = np.geomspace(0.01, 100, 20_000 * size)

    def f(x: np.ndarray) -> tuple[float, np.ndarray]:
        return scales @ (x * x) / 2, scales * x

    by = partial(scipy.optimize.minimize, f, start := np.ones(len(scales)), jac=True)
    ours = partial(by, method=lgf.scipy_method, options={"maxfun": 40})
    peer = partial(by, method="L-BFGS-B", options={"maxfun": 39, "maxcor": 30})
    return Job(ours if as_method else partial(lgf.minimize, f, start, max_solves=40), peer, "L-BFGS-B")


def network(size: int) -> Job:
    import torch

    from lgf_fem.torch import LGF

    def train(wrap: Callable[[Any], Any]) -> None:
        torch.manual_seed(0)
        width, layer = round(140 * size**0.5), torch.nn.Linear
        net = torch.nn.Sequential(
            layer(4, width), torch.nn.Tanh(), layer(width, width), torch.nn.Tanh(), layer(width, 1)
        )
        inputs, optimizer = torch.randn(512, 4), wrap(torch.optim.Adam(net.parameters()))

        def closure() -> Any:
            optimizer.zero_grad()
            (loss := (net(inputs)[:, 0] - inputs.prod(dim=1).sin()).square().mean()).backward()
            return loss

        for _ in range(40):
            optimizer.step(closure)

    return Job(partial(train, LGF), partial(train, lambda plain: plain), "plain Adam")


JOBS: dict[str, Maker] = {
    "lgf.run": run,
    "lgf.load": load,
    "lgf.minimize": partial(minimize, as_method=False),
    "lgf.scipy_method": partial(minimize, as_method=True),
    "lgf.torch": network,
    "lgf.design": design,
}
