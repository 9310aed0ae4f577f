"""Waves against Deepwave on the Marmousi model: python -m benchmarks.marmousi MODEL.npy FOLDER [PART]

MODEL.npy has speeds in m/s on 800 x 200 cells of 15 m, by distance and then depth. The parts are gradient, ranks and
inversion, which "ours" or "theirs" after it halves. Deepwave must be installed;
FOLDER keeps the data that it makes.
"""

import ctypes
import json
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import evaluate, head, model, optimize, row, say, spawn, timed

# isort: split
import numpy as np
from scipy import ndimage
from scipy.optimize import Bounds, minimize

from lgf_fem.optim.context import Context
from lgf_fem.problems.inverse.bands import Band

WIDTH, DEPTH, END, INTERVAL, PEAK = 12_000.0, 3_000.0, 4.5, 0.012, 4.0
SHOTS, SENSORS, BOUNDS = np.linspace(615, 11_325, 8), np.linspace(165, 11_715, 78), [1000.0, 4800.0]
# The depth of sources and sensors, and that of the water, which is known.
LEVEL, WATER = 165.0, 180.0
BANDS, SOLVES = [2.0, 3.5], 90
TIMES = INTERVAL * np.arange(round(END / INTERVAL) + 1)


def resampled(speeds: np.ndarray, size: float) -> np.ndarray:
    """The mean of the squared slowness over cells of another size, in whole metres."""
    fine, k = np.kron(speeds**-2.0, np.ones((15, 15))), round(size)
    return fine.reshape(len(fine) // k, k, -1, k).mean(axis=(1, 3)) ** -0.5


def deepwave_traces(speeds: Any, shots: np.ndarray, accuracy: int, layer: int = 10) -> Any:
    """As of a point source of strength 1, by shot, sensor and time. The step is the longest stable one."""
    import deepwave
    import torch

    torch.set_flush_denormal(True)
    size = WIDTH / len(speeds)
    split = int(np.ceil(INTERVAL / (0.6 / np.sqrt(2) * size / BOUNDS[1])))
    step = INTERVAL / split
    # Its gradient samples the field about as often as ours, and needs whole blocks of steps for that.
    every = max(int(1 / (7 * PEAK * step)), 1)
    steps = -(-((len(TIMES) - 1) * split + 1) // every) * every

    def places(along: np.ndarray) -> Any:
        return torch.tensor(np.stack([along, LEVEL + 0 * along], axis=-1) / size - 0.5, dtype=torch.float32)

    found = deepwave.scalar(
        speeds,
        size,
        step,
        source_amplitudes=-deepwave.wavelets.ricker(PEAK, steps, step, 1.2 / PEAK).repeat(len(shots), 1, 1) / size**2,
        source_locations=places(shots[:, None]),
        receiver_locations=places(np.tile(SENSORS, (len(shots), 1))),
        accuracy=accuracy,
        pml_width=layer,
        pml_freq=PEAK,
        max_vel=BOUNDS[1],
        model_gradient_sampling_interval=every,
    )
    return found.receiver_amplitudes[..., ::split][..., : len(TIMES)]


def tables(folder: Path, start: np.ndarray, data: str, shots: np.ndarray, degree: int = 4) -> dict[str, Any]:
    np.save(path := folder / f"start-{len(start)}.npy", start)
    problem = {
        "kind": "wave",
        "time": {},
        "degree": degree,
        "absorbing": [{"x": 0.0}, {"x": WIDTH}, {"y": 0.0}, {"y": DEPTH}],
        "sources": [{"at": [x, LEVEL], "ricker": PEAK} for x in shots.tolist()],
        "sensors": {"r": {"first": [165.0, LEVEL], "last": [11_715.0, LEVEL], "count": len(SENSORS)}},
        "measurements": {"file": str(folder / data), "interval": INTERVAL},
        "speed": {"start": str(path), "bounds": BOUNDS, "where": {"y": [WATER, DEPTH]}},
    }
    return {"mesh": {"box": [WIDTH, DEPTH], "cells": list(start.shape)}, "problem": problem}


def made(folder: Path, name: str, speeds: np.ndarray, size: float, shots: np.ndarray) -> np.ndarray:
    import torch

    if not (folder / name).exists():
        fine = torch.tensor(resampled(speeds, size), dtype=torch.float32)
        np.save(folder / name, deepwave_traces(fine, shots, 8, 60).numpy())
    return np.load(folder / name)


def gradient(speeds: np.ndarray, folder: Path) -> None:
    """One shot on one core. The error is that of the traces, against Deepwave at eighth order on 6 m.

    Sources and sensors lie on Deepwave's nodes at 6, 10 and 30 m. Between nodes it is slower, and 1.5% too weak.
    """
    import torch

    torch.set_num_threads(1)
    shot = SHOTS[3:4]
    exact = made(folder, "exact.npy", speeds, 6.0, shot)
    # The traces next to the source would drown all others.
    far = np.abs(SENSORS - shot) > 500

    def error(traces: np.ndarray) -> str:
        return f"{np.linalg.norm((traces - exact[0])[far]) / np.linalg.norm(exact[0][far]):.2%}"

    def theirs(grid: np.ndarray, accuracy: int, layer: int) -> np.ndarray:
        unknown = torch.tensor(grid, dtype=torch.float32, requires_grad=True)
        traces = deepwave_traces(unknown, shot, accuracy, layer)
        ((traces - torch.tensor(exact)) ** 2).sum().backward()
        return traces.detach().numpy()[0]

    head("Cells", "Method", "Error", "Seconds")
    for accuracy, layer in ((4, 10), (4, 20), (8, 10), (8, 20)):
        seconds, traces = timed(partial(theirs, resampled(speeds, 30.0), accuracy, layer), 5)
        row("30 m", f"Deepwave, order {accuracy}, layer of {layer}", error(traces), seconds)
    for size, degree in ((30.0, 4), (30.0, 6), (25.0, 4), (20.0, 4)):
        built: Any = model("echo", **tables(folder, resampled(speeds, size), "exact.npy", shot, degree))
        seconds, _ = timed(partial(built.evaluate, built.start), 5)
        row(f"{size:g} m", f"ours, degree {degree}", error(built.solved.compared[0].fitted.T), seconds)


def start_of(speeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The truth on cells of 30 m, and its slowness smoothed over 300 m below the water."""
    true = resampled(speeds, 30.0)
    start, water = 1 / ndimage.gaussian_filter(1 / true, 10, mode="nearest"), round(WATER / 30)
    start[:, :water] = true[:, :water]
    return true, start


def ranks(speeds: np.ndarray, folder: Path) -> None:
    made(folder, "data.npy", speeds, 10.0, SHOTS)
    runs = [[spawn(count, "benchmarks.marmousi", *sys.argv[1:3], "timed") for count in (1, 2)] for _ in range(3)]
    one, two = np.min(runs, axis=0)
    head("A gradient of 8 shots on one rank", "On two", "Ratio")
    row(one, two, one / two)


def scipy_fit(in_band: Any, x: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """L-BFGS-B through the bands, with a third of the solves for each. `evaluate` takes the stage and a point."""
    for stage in range(len(BANDS) + 1):
        values: list[tuple[float, np.ndarray]] = []

        def f(point: np.ndarray, stage: int = stage, values: list = values) -> tuple[float, np.ndarray]:
            if len(values) == SOLVES // (len(BANDS) + 1):
                raise InterruptedError
            value, slope = evaluate(stage, point)
            values.append((value, point.copy()))
            return value, slope

        with suppress(InterruptedError):
            minimize(
                f,
                x,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(lower, upper),
                options={"maxcor": 30, "ftol": 0, "gtol": 0},
            )
        x = min(values, key=lambda one: one[0])[1]
    return x


def deepwave_fit(start: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Of the logarithm of the speed, with our filters and our objective."""
    import torch

    torch.set_num_threads(1)
    water, bands = round(WATER / 30), [Band(TIMES, frequency) for frequency in BANDS]
    # As in our fit, a trace at its own source is left out.
    used = (np.abs(SENSORS - SHOTS[:, None]) >= 60).ravel()
    measured = used * data.reshape(-1, len(TIMES)).T.astype(float)

    def whole(x: np.ndarray) -> np.ndarray:
        return np.c_[start[:, :water], np.exp(x).reshape(len(start), -1)]

    def in_band(stage: int, x: np.ndarray) -> tuple[float, np.ndarray]:
        unknown = torch.tensor(whole(x), dtype=torch.float32, requires_grad=True)
        traces = deepwave_traces(unknown, SHOTS, 4)
        residuals, scale = used * traces.detach().numpy().reshape(-1, len(TIMES)).T - measured, np.sum(measured**2)
        seeds = residuals
        if stage < len(bands):
            residuals, scale = bands[stage](residuals), np.sum(bands[stage](measured) ** 2)
            seeds = bands[stage].transposed(residuals)
        traces.backward(torch.tensor(seeds.T.reshape(traces.shape), dtype=torch.float32))
        slope = (unknown.grad * unknown.detach()).numpy().astype(float)[:, water:].ravel()
        return np.sum(residuals**2) / (2 * scale), slope / scale

    return whole(scipy_fit(in_band, np.log(start[:, water:]).ravel(), *np.log(BOUNDS)))


def inversion(speeds: np.ndarray, folder: Path) -> None:
    (true, start), data = start_of(speeds), made(folder, "data.npy", speeds, 10.0, SHOTS)
    changes = tables(folder, start, "data.npy", SHOTS) | {"problem__bands": BANDS, "optimizer__max_solves": SOLVES}
    judge: Any = model("echo", **changes)
    order = np.argsort(judge.mesh.cell_ids)

    def as_grid(field: np.ndarray) -> np.ndarray:
        return field[order].reshape(start.shape[::-1]).T

    def ours(mode: str) -> np.ndarray:
        return as_grid(optimize("echo", flow__mode=mode, **changes)[0].solved.field)

    def by_scipy() -> np.ndarray:
        def in_band(stage: int, x: np.ndarray) -> tuple[float, np.ndarray]:
            found = judge.evaluate(x, Context(stage))
            return found.objective, found.gradient

        return as_grid(judge.unknown(scipy_fit(in_band, judge.start, judge.domain.lower, judge.domain.upper))[0])

    head(f"After {SOLVES} solves on one core", "Model error", "Misfit by our solver", "Seconds")
    fits = {
        "the start": lambda: start,
        "Auto": lambda: ours("auto"),
        "Deepwave with L-BFGS-B": lambda: deepwave_fit(start, data),
        "our solver with L-BFGS-B": by_scipy,
        "plain descent": lambda: ours("off"),
    }
    for name, task in fits.items():
        if len(sys.argv) > 4 and ("Deepwave" in name) != (sys.argv[4] == "theirs"):
            continue
        began, found = time.perf_counter(), task()
        seconds = time.perf_counter() - began
        np.save(folder / f"{name}.npy", found)
        misfit = judge.evaluate(np.log(found.T.ravel()[judge.ids]), Context(len(BANDS))).objective
        row(name, f"{np.linalg.norm(found - true) / np.linalg.norm(true):.2%}", misfit, seconds)


if __name__ == "__main__":
    marmousi, place = np.load(sys.argv[1]).astype(float), Path(sys.argv[2])
    place.mkdir(exist_ok=True)
    # Freed memory stays with the process. Otherwise Deepwave spends a third of its time on fresh pages.
    for option, value in ((-4, 0), (-1, 2**31 - 1)):
        ctypes.CDLL(None).mallopt(option, value)
    if sys.argv[3:] == ["timed"]:
        from benchmarks.common import WORLD

        shared = model("echo", **WORLD.on_root(lambda: tables(place, start_of(marmousi)[1], "data.npy", SHOTS)))
        say(json.dumps(timed(lambda: evaluate(shared, shared.start), 5)[0]))
    else:
        for mesh in sys.argv[3:4] or ("gradient", "ranks", "inversion"):
            {"gradient": gradient, "ranks": ranks, "inversion": inversion}[mesh](marmousi, place)
