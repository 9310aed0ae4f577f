"""Reads a log as a heat study would."""

from lgf_fem.problems.heat.settings import Heat
from lgf_fem.problems.inverse.logs.gather import gather


def gathered(folder, content, sensors=("a",), time=None, signal=None, name="data.csv", **keys):
    """`signal` is the text of a second file, whose column `face` is a boundary's temperature."""
    if content is not None:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    table = {
        "kind": "heat",
        "time": time or {},
        "conductivity": {"start": 1.0},
        "sensors": {sensor: [0.0] for sensor in sensors},
        "measurements": {"file": name} | keys,
    }
    if signal is not None:
        (folder / "signal.csv").write_text(signal)
        table["boundaries"] = [{"where": {"x": 0.0}, "temperature": {"file": "signal.csv", "column": "face"}}]
    return gather(Heat.model_validate(table, context={"folder": folder}))
