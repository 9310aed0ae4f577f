"""`lgf.design`: a topology study of the user's own model."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lgf_fem.backends.assembled.solver import garbage
from lgf_fem.core.errors import InputError, within
from lgf_fem.optim.adapters.inner_products import inner_product_of
from lgf_fem.optim.flow.auto import Auto
from lgf_fem.optim.flow.policy import Flow
from lgf_fem.optim.flow.scheduled import Scheduled
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.problems.user_model.settings import KIND, PENALTY_RANGE, UserModelSettings
from lgf_fem.scripting import guest
from lgf_fem.scripting.marks import marked_cells, marks_cells
from lgf_fem.scripting.tables import changes_of, destination_of, plain, require_alike
from lgf_fem.study.config.reading import checked
from lgf_fem.study.config.settings import OPTIMIZERS, Study, UserModelStudy
from lgf_fem.view.run import Run, load

# What messages call the study.
SOURCE = Path("lgf.design")


def design(
    functional: Any,
    *,
    volume_fraction: float | None = None,
    filter_radius: float | None = None,
    filter: str | None = None,
    projection: bool | float | None = None,
    parameters: Sequence[tuple[Any, float, float]] = (),
    continuation: str | None = None,
    solid: Any = None,
    void: Any = None,
    symmetry: Sequence[Mapping[str, float]] | None = None,
    manufacturing: Mapping[str, Any] | None = None,
    constraints: Sequence[tuple[Any, ...]] = (),
    start: str | PathLike[str] | None = None,
    fields: Mapping[str, Any] | None = None,
    optimizer: Optimizer | None = None,
    flow: Flow[Any] | None = Auto(),  # noqa: B008 (it holds no state)
    max_solves: int | None = None,
    tolerance: float | None = None,
    output: str | PathLike[str] = "results/design",
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    force: bool = False,
    progress: bool = True,
) -> Run:
    """Find the layout of material that minimizes a dolfinx-adjoint model. All ranks of its mesh call this together.

    Afterwards the model's own functions hold the final density and its solution. Arguments that are not listed here
    mean what they do in a topology study, or in `run`.

    Args:
        functional: a `pyadjoint.ReducedFunctional`. Its one control is the physical density, between 0 and 1,
            in ("DG", 0) or ("Lagrange", 1).
        parameters: `(constant, first, last)` for each Constant of the model that continuation moves, such as a penalty.
        solid, void: passive cells, as a study's region, as the indices of local cells, or as a function of the
            coordinates like those that DOLFINx's `locate_entities` takes. It is given the cells' centres.
        constraints: `(functional, high)` or `(functional, low, high)` for each further functional that is limited.
        fields: by name, Functions or UFL expressions to write into the results beside those that the model solves for.
        optimizer, flow: as in `minimize`; by default MMA, with the automatic flow.
    """
    with guest.logging_kept():
        guest.world()
        from lgf_fem.core.ranks import Ranks
        from lgf_fem.problems.user_model.mesh_copy import MeshCopy
        from lgf_fem.problems.user_model.model import UserModel
        from lgf_fem.problems.user_model.replay import Replay, density_of
        from lgf_fem.scripting.quiet import callback_for
        from lgf_fem.study.run.optimization import run_study, started
        from lgf_fem.study.run.pipeline import summarized

        with within(SOURCE):
            mesh = density_of(functional).function_space.mesh
        with guest.working(ranks := Ranks(mesh.comm), reword=_without_tables):
            # DOLFINx frees a problem on all ranks together. One that Python found on a single rank would hang the run.
            garbage.collect_problems(ranks)
            destination = destination_of(output, resume, force)
            with within(SOURCE):
                further, limits = _constraints(constraints)
                constants, changes = _parameters(parameters)
                if not isinstance(fields, Mapping | None):
                    raise InputError('fields must be a dict by name, such as {"displacement": u}.')
                if not isinstance(start, str | PathLike | None):
                    raise InputError("start names the folder of an earlier run. Without it, the start is uniform.")
                replay, mesh_copy = Replay(functional, further, constants), MeshCopy(mesh)
                passive = {"solid": solid, "void": void}
                marked = {key: marked_cells(one, mesh_copy, key) for key, one in passive.items() if marks_cells(one)}
                problem = passive | {key: key for key in marked}
                problem |= {
                    "kind": KIND,
                    "checksum": mesh_copy.checksum(marked),
                    "volume_fraction": volume_fraction,
                    "filter_radius": filter_radius,
                    "filter": filter,
                    "projection": projection,
                    "penalty": PENALTY_RANGE if changes else None,
                    "parameters": changes,
                    "continuation": continuation,
                    "symmetry": symmetry,
                    "manufacturing": manufacturing,
                    "constraints": limits,
                    "start": start,
                }
                budget = {"max_solves": max_solves, "tolerance": tolerance}
                tables = {"problem": problem, "optimizer": _optimizer(optimizer) | budget, "flow": _flow(flow)}
                study = checked(plain(tables), _own_changes(overrides), Path.cwd(), UserModelStudy)
                if inner_product_of(functional.controls[0]) == "H1":
                    study = study.with_values(problem=study.problem.with_defaults(filter="helmholtz"))
                arguments = (
                    study.problem.model_dump() | dict(study) | {"output": destination, "overrides": study.output}
                )
                require_alike(ranks, "All must give the same; is an allreduce missing?", **arguments)

            def build(study: Study, ranks: Ranks) -> UserModel:
                assert isinstance(study.problem, UserModelSettings)
                return started(UserModel(study.problem, replay, mesh_copy, mesh_copy.distributed(marked), fields or {}))

            callback = callback_for(ranks, progress)
            with replay.undone_on_failure():
                done = run_study(study, SOURCE, destination, ranks, callback, build=build)
            summarized(done, callback)
            return ranks.on_root(lambda: load(destination.folder))


def _without_tables(text: str) -> str:
    """A study's keys are arguments here."""
    text = text.replace("problem.checksum: this", "the checksum of the mesh and its marked cells")
    return re.sub(r"(?<= )problem(\.(?=\w)|: )", "", text)


def _own_changes(overrides: Any) -> list[tuple[str, Any]]:
    changes = changes_of(overrides)
    for key, _ in changes:
        if key.partition(".")[0] not in ("optimizer", "flow", "output"):
            raise InputError(f"overrides: {key} is no key of optimizer, flow or output. The rest are arguments.")
    return changes


def _rows(given: Any, lengths: tuple[int, ...], message: str) -> list[Any]:
    is_list = isinstance(given, list | tuple)
    if not is_list or not all(isinstance(row, list | tuple) and len(row) in lengths for row in given):
        raise InputError(message)
    return list(given)


def _number(value: Any) -> Any:
    """A limit that was computed from the model is a taped number."""
    return float(value) if isinstance(value, float) else value


def _constraints(given: Any) -> tuple[list[Any], list[dict[str, Any]]]:
    rows = _rows(given, (2, 3), "constraints must be a list of (functional, high) or (functional, low, high).")
    limits = []
    for row in rows:
        low, high = map(_number, (None, *row[1:])[-2:])
        limits.append({"low": None if low == -np.inf else low, "high": None if high == np.inf else high})
    return [row[0] for row in rows], limits


def _parameters(given: Any) -> tuple[list[Any], list[dict[str, Any]]]:
    rows = _rows(given, (3,), "parameters must be a list of (constant, first, last).")
    return [row[0] for row in rows], [{"first": _number(first), "last": _number(last)} for _, first, last in rows]


def _optimizer(optimizer: Any) -> dict[str, Any]:
    if optimizer is None:
        return {}
    kind = next((kind for kind, rule in OPTIMIZERS.items() if type(optimizer) is rule), None)
    if kind is None:
        raise InputError(f"optimizer must be one such as lgf.MMA(move=0.1), not {optimizer!r:.60}.")
    return {"kind": kind} | asdict(optimizer)


def _flow(flow: Any) -> dict[str, Any]:
    if isinstance(flow, Scheduled):
        return {"mode": "scheduled"} | asdict(flow)
    if not isinstance(flow, Auto | None):
        raise InputError(f"flow must be lgf.Auto(), lgf.Scheduled(...) or None, not {flow!r:.60}.")
    return {"mode": "auto" if flow else "off"}
