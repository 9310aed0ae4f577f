"""Reads a log as a heat study would."""

from lgf_fem.problems.heat.settings import Heat
from lgf_fem.problems.inverse.measured import gather


def gathered(folder, content, sensors=("a",), time=None, signal=None, name="data.csv", problem=(), drive=(), **keys):
    """`signal` is the text of a second file, whose column `face` drives a boundary.

    `drive` has that column's further keys, and under `key` the boundary's, by default its temperature.
    """
    if content is not None:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    table = {
        "kind": "heat",
        "time": time or {},
        "capacity": 1.0,
        "conductivity": {"start": 1.0},
        "sensors": {sensor: [0.0] for sensor in sensors},
        "measurements": {"file": name} | keys,
    }
    if signal is not None:
        (folder / "signal.csv").write_text(signal)
        column = {"file": "signal.csv", "column": "face"} | dict(drive)
        table["boundaries"] = [{"where": {"x": 0.0}, column.pop("key", "temperature"): column}]
    return gather(Heat.model_validate(table | dict(problem), context={"folder": folder}))


def table(times, values, head="time,a"):
    return head + "\n" + "".join(f"{time},{value}\n" for time, value in zip(times, values, strict=True))
