import warnings

import pytest

from lgf_fem.core.notes import Notes
from lgf_fem.optim.flow import scheduled
from lgf_fem.results.destination import Destination
from lgf_fem.study.run.callback import Callback
from lgf_fem.study.run.forecasts import noting_dropped
from lgf_fem.study.run.optimization import run_study
from tests.support import ROOT, WORLD, study


@pytest.mark.parallel
def test_dropped_forecasts_are_one_note_whose_count_survives_a_resume(shared_path, monkeypatch):
    attempts = []

    def stall(*_):
        attempts.append(None)
        raise scheduled.Dropped("stalled")

    monkeypatch.setattr(scheduled, "integrate", stall)
    flow, counts = {"mode": "scheduled", "history": 4, "interval": 6, "rank": 1}, []
    for solves in (9, 20):
        settings = study("warm", flow=flow, optimizer={"kind": "descent", "lr": 1e-3, "max_solves": solves})
        source = ROOT / "tests" / "studies" / "warm.toml"
        summary = run_study(settings, source, Destination(shared_path, resume=True), WORLD, Callback()).summary
        (note,) = [note for note in summary["notes"] if "forecast" in note]
        assert note.startswith(f"Dropped forecasts: {len(attempts)}. The forecast from epoch 4 stalled")
        assert note not in summary["warnings"]
        counts.append(len(attempts))
    assert 0 < counts[0] < counts[1]


def test_other_warnings_pass():
    notes = Notes()
    with pytest.warns(UserWarning, match="other"), noting_dropped(notes):
        warnings.warn("other", stacklevel=1)
    assert not notes
