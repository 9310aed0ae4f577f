"""Experiments whose readings come from series and closed forms, and not from our solver.

Each function writes its readings into a folder, and returns the `[mesh]` and `[problem]` tables of its study.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq

type Tables = dict[str, Any]


def write(folder: Path, times: np.ndarray, **columns: np.ndarray) -> str:
    path = folder / "readings.csv"
    header = ",".join(["time", *columns])
    np.savetxt(path, np.column_stack([times, *columns.values()]), "%.10g", ",", header=header, comments="")
    return str(path)


def draws(seed: int, sensors: int, length: int, drift: float = 0.0) -> np.ndarray:
    """Noise of deviation 1, a row for each sensor. Each value has the correlation `drift` with the next: AR(1)."""
    values = np.random.default_rng(seed).standard_normal((sensors, length))
    for k in range(1, length):
        values[:, k] = drift * values[:, k - 1] + np.sqrt(1 - drift**2) * values[:, k]
    return values


def ramp_response(x: float, times: np.ndarray, length: float, conductivity: float, capacity: float) -> np.ndarray:
    """The rise in a slab that is insulated at `length`, under a flux into x = 0 that equals the time."""
    times, rate = np.maximum(times, 0), conductivity / capacity / length**2
    n = np.arange(1, 400)[:, None] * np.pi
    modes = 2 * np.cos(n * x / length) / n**2 * (times + np.expm1(-(n**2) * rate * times) / (n**2 * rate))
    return length / conductivity * (rate * times**2 / 2 + modes.sum(axis=0))


def triangle_response(x: float, times: np.ndarray, corners: tuple[float, ...], peak: float, *slab: float) -> np.ndarray:
    """For a flux that rises from the first of three times to its peak, and is over at the last."""
    up, down = peak / np.diff(corners)
    kinks = zip(corners, (up, -up - down, down), strict=True)
    return sum(slope * ramp_response(x, times - time, *slab) for time, slope in kinks)


def flash(folder: Path, noise: float = 0.0, seed: int = 0) -> Tables:
    """A pulse of 1 ms on a disc of 2 mm, whose diffusivity is 1e-5. The capacity is unknown too."""
    times = np.linspace(0, 0.5, 251)
    rear = 25 + triangle_response(0.002, times, (0, 5e-4, 1e-3), 2.4e7, 0.002, 30.0, 3e6)
    rear += 2 * noise * np.random.default_rng(seed).standard_normal(len(times))
    disc = {"disc": {"x": [0.0, 0.002]}}
    problem = {
        "kind": "heat",
        "time": {},
        "initial": 25.0,
        "boundaries": [{"where": {"x": 0.0}, "flux": [[0.0, 0.0], [5e-4, 2.4e7], [1e-3, 0.0]]}],
        "sensors": {"rear": [0.002]},
        "measurements": {"file": write(folder, times, rear=rear)},
        "conductivity": {"start": 10.0, "regions": disc},
        "capacity": {"start": 2e6, "regions": disc},
    }
    return {"mesh": {"box": [0.002], "cells": [40]}, "problem": problem}


def triangle(folder: Path, noise: float = 0.01, seed: int = 0) -> Tables:
    """A triangular flux into a steel plate of 10 mm, read on its back. `noise` is a share of the largest rise."""
    times, corners = np.linspace(0, 60, 241), (6.0, 24.0, 42.0)
    rise = triangle_response(0.01, times, corners, 1e5, 0.01, 15.0, 3.6e6)
    deviation = noise * rise.max()
    back = 20 + rise + deviation * np.random.default_rng(seed).standard_normal(len(times))
    true = [[corners[0], 0.0], [corners[1], 1e5], [corners[2], 0.0]]
    problem = {
        "kind": "heat",
        "time": {},
        "conductivity": 15.0,
        "capacity": 3.6e6,
        "initial": 20.0,
        "boundaries": [{"where": {"x": 0.0}, "flux": {"start": 0.0, "knots": 40, "true": true}}],
        "sensors": {"back": [0.01]},
        "measurements": {"file": write(folder, times, back=back)} | ({"noise": float(deviation)} if noise else {}),
    }
    return {"mesh": {"box": [0.01], "cells": [20]}, "problem": problem}


def wall(folder: Path, noise: float = 0.0, seed: int = 0) -> Tables:
    """A wall of 0.3 m with a resistance of 0.375 and a capacity of 480,000, and a flux plate on each face.

    It is steady until the outside begins its daily swing. `noise` is in W/m2.
    """
    length, conductivity, capacity, omega = 0.3, 0.8, 1.6e6, 2 * np.pi / 86400
    times, n = np.arange(0, 3 * 86400 + 1, 1800.0), np.arange(1, 20001)[:, None] * np.pi
    rates = conductivity / capacity * (n / length) ** 2
    # Duhamel's integral of the swing's rate of change against each mode.
    lags = 8 * omega * (rates * (np.cos(omega * times) - np.exp(-rates * times)) + omega * np.sin(omega * times))
    lags /= rates**2 + omega**2
    drop, random = 15 - 8 * np.sin(omega * times), np.random.default_rng(seed)
    fluxes = {
        name: conductivity / length * (drop - 2 * np.sum(signs * lags, axis=0))
        + noise * random.standard_normal(len(times))
        for name, signs in (("inner", np.cos(n)), ("outer", 1.0))
    }
    whole = {"wall": {"x": [0.0, length]}}
    problem = {
        "kind": "heat",
        "time": {},
        "initial": "steady",
        "boundaries": [
            {"where": {"x": 0.0}, "temperature": 20.0},
            {"where": {"x": length}, "temperature": "5 + 8 * sin(2 * pi * t / 86400)"},
        ],
        "sensors": {"inner": {"at": [0.0], "flux": [1.0]}, "outer": {"at": [length], "flux": [1.0]}},
        "measurements": {"file": write(folder, times, **fluxes)},
        "conductivity": {"start": 2.0, "regions": whole},
        "capacity": {"start": 8e5, "regions": whole},
    }
    return {"mesh": {"box": [length], "cells": [30]}, "problem": problem}


def cooling(folder: Path, noise: float = 0.0, seed: int = 0, drift: float = 0.0) -> Tables:
    """Half of a plate of conductivity 25, cooled through a film coefficient of 1,500. `noise` is in kelvin."""
    length, biot, times = 0.02, 1500 * 0.02 / 25, np.linspace(0, 120, 61)[1:]
    roots = [brentq(lambda z: z * np.sin(z) - biot * np.cos(z), k * np.pi, (k + 0.5) * np.pi) for k in range(60)]
    z, errors = np.array(roots)[:, None], noise * draws(seed, 2, len(times), drift)
    modes = 4 * np.sin(z) / (2 * z + np.sin(2 * z)) * np.exp(-(z**2) * 25 / 4e6 * times / length**2)
    readings = {
        name: 30 + 570 * np.sum(modes * np.cos(z * x / length), axis=0) + error
        for name, x, error in zip(("core", "skin"), (0.0, 0.016), errors, strict=True)
    }
    problem = {
        "kind": "heat",
        "time": {},
        "capacity": 4e6,
        "initial": 600.0,
        "boundaries": [{"where": {"x": length}, "convection": {"start": 500.0}, "ambient": 30.0}],
        "sensors": {"core": [0.0], "skin": [0.016]},
        "measurements": {"file": write(folder, times, **readings)},
        "conductivity": {"start": 15.0, "regions": {"steel": {"x": [0.0, length]}}},
    }
    return {"mesh": {"box": [length], "cells": [40]}, "problem": problem}


def layers(folder: Path, noise: float = 0.0, seed: int = 0, drift: float = 0.0) -> Tables:
    """A Ricker pulse in two layers of speeds 2,000 and 2,600, after d'Alembert. `noise` is a share of its height."""
    slow, fast, frequency, times = 2000.0, 2600.0, 15.0, 0.004 * np.arange(1, 151)

    def pulse(travel: float) -> np.ndarray:
        lag = times - travel - 1.2 / frequency
        return slow / 2 * lag * np.exp(-((np.pi * frequency * lag) ** 2))

    echo = (fast - slow) / (fast + slow)
    traces = np.array([pulse(200 / slow) + echo * pulse(600 / slow), (1 + echo) * pulse(400 / slow + 300 / fast)])
    near, far = traces + noise * np.abs(traces).max() * draws(seed, 2, len(times), drift)
    left, right = {"x": [0.0, 500.0]}, {"x": [500.0, 960.0]}
    problem = {
        "kind": "wave",
        "time": {},
        "absorbing": [{"x": 0.0}, {"x": 960.0}],
        "sources": [{"at": [100.0], "ricker": frequency}],
        "sensors": {"near": [300.0], "far": [800.0]},
        "measurements": {"file": write(folder, times, near=near, far=far)},
        "speed": {
            "start": [2100.0, {"where": right, "value": 2400.0}],
            "bounds": [1500.0, 3200.0],
            "regions": {"left": left, "right": right},
        },
    }
    return {"mesh": {"box": [960.0], "cells": [144]}, "problem": problem}
