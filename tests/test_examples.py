import numpy as np
import pytest

import phaseless
from examples import image, one_mask, pupil


def test_the_simulated_image(tmp_path):
    assert image.main(tmp_path / "image.png", side=32) < 0.05
    assert (tmp_path / "image.png").stat().st_size > 1000


@pytest.mark.slow
def test_one_mask_with_and_without_the_prior(tmp_path):
    without, with_prior = one_mask.main(tmp_path / "one_mask.png")
    assert without > 1
    assert with_prior < 0.02
    assert (tmp_path / "one_mask.png").stat().st_size > 1000


@pytest.mark.slow
def test_the_microscopes_pupil(lab_data, tmp_path):
    scores = pupil.main(next((lab_data / "psf").glob("*.tif")), tmp_path / "pupil.png")
    assert np.median(scores) >= 0.975
    assert scores.min() >= 0.9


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
