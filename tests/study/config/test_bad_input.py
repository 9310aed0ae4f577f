"""Each mistake gets one message that names the key, on every rank."""

import pytest

from lgf_fem.core.errors import InputError
from tests.support import ROOT, optimize, study


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        (
            "strip",
            {"problem__volume_fracton": 0.3},
            "problem.volume_fracton: .*Did you mean 'volume_fraction'",
        ),
        ("strip", {"problem__volume_fraction": 1.5}, "problem.volume_fraction: .*less than 1"),
        ("strip", {"problem__filter_radius": 1e-300}, "problem.filter_radius: .*too small"),
        ("warm", {"problem__conductivity__true": 1e-300}, "problem.conductivity.true: .*positive"),
        ("strip", {"mesh": {"file": "~nobody-at-all/a.msh"}}, "mesh.file: .*no such file"),
        ("strip", {"problem__penalty": "three"}, "problem.penalty: .*number"),
        ("strip", {"problem__kind": "topolgy"}, "Did you mean 'topology'"),
        ("strip", {"flow__mode": "scheduled"}, "flow: .*history and interval"),
        ("strip", {"optimizer__kind": "newton"}, "optimizer.kind"),
        ("strip", {"optimizer__lr": 0.1}, "optimizer.lr"),
        ("strip", {"mesh": {"file": "absent.msh"}}, r"mesh.file: .*absent\.msh: there is no such file"),
        ("strip", {"mesh": {"file": "strip.toml"}}, "mesh.file"),
        ("strip", {"mesh__cells": [10**6, 10**6]}, "mesh.cells: .*GB of memory"),
        ("strip", {"problem__supports__0__where": {"x": 9.0}}, r"supports\[0\].where: the region selects no"),
        ("strip", {"problem__supports__0__components": "x"}, "free to slide along y"),
        ("block", {"problem__supports__0__where": {"x": 0.0, "y": 0.0}}, "free to turn about z"),
        ("strip", {"problem__loads__0__force": [0.0, 0.0]}, "problem.loads: the load is zero"),
        ("strip", {"problem__loads__0__where": {"x": 0.0}}, "only where supports hold"),
        ("strip", {"problem__solid": {"x": [0.0, 2.9]}}, "problem.volume_fraction"),
        ("strip", {"problem__void": {"x": [2.5, 3.0], "y": [0.5, 1.0]}}, "problem.void: a load acts on a void"),
        ("strip", {"problem__void": {"x": [1.0, 1.3]}}, "problem.void: .*cut off from the supports"),
        ("inverter", {"problem__springs": []}, "problem: a mechanism would move without limit"),
        ("strip", {"solver__petsc": {"pc_type": "python"}}, "refused"),
        ("strip", {"solver__petsc": {"ksp_typo": "cg"}}, "no option ksp_typo"),
        (
            "bracket",
            {"problem__solid": "boses"},
            "no group 'boses'. Its groups are .*'bolts'.*Did you mean 'bosses'",
        ),
        ("warm", {"problem__sensors__edge": [2.5, 0.0]}, "problem.sensors.edge: .*outside the mesh"),
        ("wall", {"problem__sensors__T2": [6.0, 7.0]}, r"wall\.csv: row 1, column 3 .*outside the mesh"),
        ("wall", {"problem__time__end": 3.0}, r"wall\.csv: its times go from 0 to 7200, and none lies within the run"),
        ("warm", {"problem__sensors__t_2": [0.5, 0.5]}, "cannot be told from 'T 2'"),
        ("warm", {"problem__sensors__edge": "here"}, "problem.sensors.edge: .*coordinates"),
        (
            "warm",
            {"problem__sources__0__value": "exec('1')"},
            r"problem.sources\[0\].value: .*no function 'exec'",
        ),
        ("warm", {"problem__sources__0__value": "1 / (x - 1.5)"}, "not finite"),
        ("warm", {"problem__capacity": "x - 1"}, "problem.capacity: .*positive"),
        ("warm", {"problem__conductivity__start": 9.0}, "above the bounds"),
        ("warm", {"problem__memory_limit": 0.001}, "problem.memory_limit: .*at least"),
        ("echo", {"problem__time__steps": 20}, "problem.time.steps: .*unstable"),
        ("echo", {"problem__sources__0__at": [1.0, 0.0]}, "fixed boundary"),
        ("glow", {"problem__boundaries": []}, "needs a temperature or convection"),
        ("paper-ritz", {"mesh": {"box": [1.0], "cells": [4]}}, "3D mesh"),
    ],
)
def test_message(name, changes, words):
    with pytest.raises(InputError, match=words) as refusal:
        optimize(name, **changes)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("name", ["paper-ritz", "paper-heat"])
def test_a_missing_torch_is_named(monkeypatch, name):
    monkeypatch.setattr("lgf_fem.core.errors.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"needs torch.*pip install torch"):
        optimize(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_study_as_windows_saves_it(tmp_path, encoding):
    text = "# Träger\n" + (ROOT / "studies" / "mbb.toml").read_text()
    (tmp_path / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert study(tmp_path / "a.toml") == study("mbb")
