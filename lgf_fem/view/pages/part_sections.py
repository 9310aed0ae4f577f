"""What a report says of a verified part below its opening: the limits, the assumptions and the check of the mesh."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lgf_fem.core.errors import InputError
from lgf_fem.results import verification
from lgf_fem.results.verification import Table, spell
from lgf_fem.runtime import child
from lgf_fem.view import pictures
from lgf_fem.view.pages import wording


def sections(folder: Path, verified: dict[str, Any]) -> dict[str, Any]:
    units, is_thermal = verification.units_of(verified), verification.is_thermal(verified)
    is_flat, scene = verified["mesh"]["shape"] in ("triangle", "quadrilateral"), _scene(folder, verified)
    fields = [kind for case in scene.get("cases", []) for kind in case["fields"]]
    return {
        "limits": _limits(verified),
        "scene": scene,
        "fields": [*dict.fromkeys(fields), *["vibration"] * bool(scene.get("vibration"))],
        "is_flat": is_flat,
        "case_count": len(verified["cases"]),
        "cases": verification.load_cases(verified),
        "assumptions": list(_assumptions(verified, is_thermal=is_thermal)),
        "material": wording.material(verified["material"], units, is_thermal=is_thermal, is_flat=is_flat),
        "totals": _totals(verified),
        "reactions": verification.reactions(verified),
        "meshes": _meshes(verified),
        "on_meshes": verification.limits(verified),
        "figures": verification.figures(verified),
        "singular_places": verification.singular_places(verified),
        "notes": [note for note in verified["notes"] if note not in verified["warnings"]],
    }


def _scene(folder: Path, verified: dict[str, Any]) -> dict[str, Any]:
    function, path = "lgf_fem.view.pages.part_scene:scene", (folder / "verify.vtu").resolve()
    try:
        return child.call(function, path, verified, seconds=pictures.MAX_CPU_SECONDS, doing="drawing it")
    except InputError:
        return {}


def _limits(verified: dict[str, Any]) -> Table:
    rows = [["Limit", "allowed", "found", ""]]
    for one in verified["limits"]:
        label, margin = wording.limit(one["key"]), abs(one["worst"] / one["limit"] - 1)
        values = (spell(verified, one[key], one["key"], 4) for key in ("limit", "worst"))
        outcome = f"met, {margin:.1%} to spare" if one["met"] else f"NOT MET, by {margin:.1%}"
        rows.append([label + (f", in {one['case']}" if one["case"] else ""), *values, outcome])
    return rows


def _assumptions(verified: dict[str, Any], *, is_thermal: bool) -> Iterator[str]:
    if is_thermal:
        yield "Heat flows steadily. It leaves only through the supports, and is not radiated."
    else:
        yield "The material is linear, elastic and the same in all directions, and the deflections are small."
        yield "The loads are static. Fatigue, creep, contact and the preload of bolts are not modelled."
        is_held = any(case["supports"] for case in verified["cases"].values() if "supports" in case)
        yield (
            "Supports do not give way. " * is_held
            + "The buckling factor is that of a perfect part; a real one bears less."
        )
        if verified.get("max_temperature") is not None:
            yield "The temperature is steady, and does not change the material. The buckling factor multiplies it too."
    if planes := [f"{axis} = {at:g}" for plane in verified["symmetry"] for axis, at in plane.items()]:
        share = f"1/{2 ** len(planes)} of the part is modelled and shown"
        yield f"The part and its loads are symmetric about {' and '.join(planes)}. {share}, also in the tables."
    if not verification.units_of(verified).is_known:
        yield "The study names no units, so each figure is in those of its inputs."


def _totals(verified: dict[str, Any]) -> Table:
    units, rows = verification.units_of(verified), [["all loads", "force", "moment about the origin"]]
    for name, case in verified["cases"].items():
        if "force" in case:
            rows.append([name, *(units.spell_all(case[key], key) for key in ("force", "moment"))])
    return rows


def _meshes(verified: dict[str, Any]) -> str:
    mesh = verified["mesh"]
    text = f"The part was meshed anew, and solved on {mesh['cells']:,} second-order cells."
    if finer := mesh.get("finer_cells"):
        return f"{text} Its stress was then checked on {finer:,}, refined where it is high. The worse value counts."
    if verification.has_finer_mesh(verified):
        return f"{text} Its stress has also been checked on a finer mesh, and the worse value counts."
    return f"{text} No finer mesh was tried; lgf verify --cell-size tries one."
