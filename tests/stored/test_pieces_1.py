"""A stress study that was stopped after two of its four pieces, in format 1. The folder never changes."""

import shutil
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.evaluation.resilience.sampling import Samples
from marl_grid.studies.scoring import store

FOLDER = Path(__file__).with_name("pieces-1")


def test_a_study_resumes_from_its_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "__version__", "0.1.0")  # A later version runs all pieces again.
    ran, run = [], Samples.run
    monkeypatch.setattr(Samples, "run", lambda piece, job: ran.append(piece.controller) or run(piece, job))
    out = shutil.copytree(FOLDER / "study", tmp_path / "study")
    result = mg.stress(FOLDER / "site.yaml", ["rule", "idle"], samples=8, out=out, resume=True)
    assert ran == ["idle", "idle"] and (out / "report.html").exists()
    assert list(result.summary()["cost"]) == pytest.approx([3.0, 33.875, 4.047375, 5.25, 52.75, 6.172375])
