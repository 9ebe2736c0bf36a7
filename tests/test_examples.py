"""Building the manual runs the whole gallery. These tests compare some of its answers with the truth."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import phaseless


@pytest.mark.slow
@pytest.mark.parametrize(("name", "largest"), [("coded_diffraction", 0.05), ("one_mask", 0.02)])
def test_the_gallerys_images(name, largest, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    assert runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))["error"] < largest


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_diffusers_transmission_matrix(lab_data, seed):
    phases, intensities = (phaseless.load(f"{lab_data}/diffuser/matMeas.mat:{name}")[:351] for name in "AB")
    A = np.exp(1j * phases)
    held = intensities[280:]
    for fit, least in ("auto", 0.965), (["background", "reference", "response"], 0.975):
        result = phaseless.solve(A[:280], intensities[:280], intensity=True, fit=fit, seed=seed)
        predicted = result.predict(A[280:], new=True)
        scores = [np.corrcoef(predicted[:, k], held[:, k])[0, 1] for k in range(64)]
        residuals = np.linalg.norm(predicted**0.5 - held**0.5, axis=0) / np.linalg.norm(held**0.5, axis=0)
        print(f"{fit}: correlation {np.median(scores):.3f}, residual {np.median(residuals):.3f}")
        assert result.success.all()
        assert np.median(scores) >= least
        assert min(scores) >= 0.85
        assert np.median(residuals) <= 0.11
