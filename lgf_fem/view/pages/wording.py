"""A study's material, supports, loads and limits in an engineer's words and units, for both pages."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lgf_fem.core.units import Units, quantity_of
from lgf_fem.physics.library import PROPERTIES
from lgf_fem.physics.loads import KINDS
from lgf_fem.responses import CONSTRAINTS, OBJECTIVES
from lgf_fem.results.stored import is_conduction
from lgf_fem.results.verification import Table

_PROPERTIES = {
    "young": "Young's modulus",
    "poisson": "Poisson's ratio",
    "density": "Density",
    "yield_strength": "Yield strength",
    "expansion": "Expansion",
    "conductivity": "Conductivity",
}


def material(table: dict[str, Any], units: Units, *, is_thermal: bool, is_flat: bool) -> Table:
    """From a `material` with all its values."""
    labels = {"conductivity": "Conductivity", "density": "Density"} if is_thermal else _PROPERTIES
    if not is_thermal and table.get("conductivity") == 1:
        # That is the default, which stands for none.
        labels = {key: label for key, label in labels.items() if key != "conductivity"}
    rows = [[label, units.spell(table[key], PROPERTIES[key])] for key, label in labels.items() if key in table]
    if is_flat and "thickness" in table:
        plane = f", in plane {table['plane']}" * (not is_thermal)
        rows.append(["Thickness", units.spell(table["thickness"], "length") + plane])
    return [["Material", table.get("name", "")], *rows] if rows else []


def goal(problem: dict[str, Any]) -> str:
    share = (
        f" It may fill {problem['volume_fraction']:.0%} of the design space." if "volume_fraction" in problem else ""
    )
    kind = OBJECTIVES[problem["objective"]]
    return f"Its objective is {kind.key.replace('_', ' ')}: {kind.description}{share}"


def limit(key: str) -> str:
    """From the key of a constraint, such as `min_frequency`."""
    bound, _, name = key.rpartition(".")[2].partition("_")
    return f"{name.replace('_', ' ').capitalize()}, at {'least' if bound == 'min' else 'most'}"


def _region(where: list[dict[str, Any]] | None, units: Units) -> str:
    def selector(one: dict[str, Any]) -> str:
        parts = []
        if "around" in one:
            parts.append(f"within {units.spell(one['depth'], 'length')} of {_region(one['around'], units)}")
        for key, value in one.items():
            if key == "inside":
                parts.append(f"inside {Path(value).name}")
            elif key in "xyz":
                parts.append(f"{key} = {value[0]:g}" + f" to {value[1]:g}" * (value[0] != value[1]))
            elif key not in ("around", "depth"):
                values = value if key in ("face", "body") else [value]
                parts.append(f"{key.replace('_', ' ')} {', '.join(map(str, values))}")
        return ", ".join(parts)

    return "; ".join(map(selector, where)) if where else "everywhere"


def _load(load: dict[str, Any], units: Units) -> Iterator[str]:
    for key in KINDS:
        if key in load:
            spell: Any = units.spell_all if isinstance(load[key], list) else units.spell
            yield f"{key.replace('_', ' ')} {spell(load[key], KINDS[key].quantity)}"
    yield from ["pressing as a pin"] * bool(load.get("bearing"))
    yield from [f"through {units.spell_all(load['at'], 'length')}"] if "at" in load else []


def _thermal(entry: dict[str, Any], units: Units) -> str:
    """Of a support in conduction, or of a boundary of `thermal`."""
    if "flux" in entry:
        return f"flux {units.spell(entry['flux'], 'heat per area')}"
    if "convection" in entry:
        film, ambient = units.spell(entry["convection"], "film coefficient"), entry["ambient"]
        return f"convection of {film} to {units.spell(ambient, 'temperature')}"
    return f"at {units.spell(entry.get('temperature', 0.0), 'temperature')}" + " degrees" * (not units.is_known)


def _heat(thermal: dict[str, Any], units: Units) -> Iterator[list[Any]]:
    role = "Heat" + (f" in {thermal['case']}" if "case" in thermal else "")
    yield [role, f"no strain at {units.spell(thermal['reference'], 'temperature')}", {}]
    yield from ([role, _thermal(one, units), one] for one in thermal["boundaries"])
    yield from ([role, f"source {units.spell(one['value'], 'heat per volume')}", one] for one in thermal["sources"])


def conditions(problem: dict[str, Any], units: Units) -> Table:
    """From the `problem` table of a resolved study: what holds the part, what loads it, and what must stay."""
    rows, is_thermal = list[list[Any]](), is_conduction(problem)
    for one in problem["supports"]:
        along = f" along {one['components']}" if "components" in one else ""
        moved = f", moved by {units.spell_all(one['displacement'], 'length')}" if "displacement" in one else ""
        rows.append(["Support", _thermal(one, units) if is_thermal else one.get("kind", "fixed") + along + moved, one])
    rows += [["Support", "none: the part flies free, and its inertia balances the loads", {}]] * problem.get(
        "inertia_relief", False
    )
    rows += _heat(problem["thermal"], units) if "thermal" in problem else []
    for one in problem["loads"]:
        rows.append(["Load" + (f" in {one['case']}" if "case" in one else ""), ", ".join(_load(one, units)), one])
    rows += [["Mass", units.spell(one["mass"], "mass"), one] for one in problem.get("masses", [])]
    rows += [["Spring", units.spell_all(one["stiffness"], "stiffness"), one] for one in problem.get("springs", [])]
    rows += [["Kept", key, {"where": problem[key]}] for key in ("solid", "void") if key in problem]
    listed = [[role, what, _region(one.get("where"), units)] for role, what, one in rows]
    for one in problem.get("constraints", []):
        key = next(key for key in one if key in CONSTRAINTS)
        value = units.spell(one[key], quantity_of(key, is_thermal=is_thermal))
        but = f", except {_region(one['except'], units)}" if "except" in one else ""
        case = f" in {one['case']}" if "case" in one else ""
        listed.append([f"Limit{case}", f"{limit(key).lower()} {value}", _region(one.get("where"), units) + but])
    return [["", "What", "Where"], *listed]
