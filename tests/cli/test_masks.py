from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from phaseless import relative_error

DEFOCUS = "masks defocus --wavelength 0.52 --pixel-size 0.13 --na 0.85 -o masks.npy"
RNG = np.random.default_rng(0)


def test_defocus_masks_have_the_pupil_in_the_middle(command):
    command(f"{DEFOCUS} --size 15x16 --planes 3 --spacing 0.3")
    rows, columns = (np.fft.fftshift(np.fft.fftfreq(length, 0.13)) for length in (15, 16))
    frequency, z = np.hypot(rows[:, None], columns), np.array([-0.3, 0, 0.3])[:, None, None]
    phase = 2 * np.pi * z * np.sqrt((0.52**-2 - frequency**2).clip(0))
    assert_allclose(np.load("masks.npy"), (frequency < 0.85 / 0.52) * np.exp(1j * phase), atol=1e-12)


def test_a_field_from_its_images_at_several_distances(command):
    distances = "-9e-5 -2e-5 0 1.3e-5 5e-5 1.2e-4 2.3e-4 4e-4"
    command(
        f"masks propagation --size 8x9 --distances {distances} --wavelength 5e-7 --pixel-size 1e-6 -o H.npy"
    )
    x = 2 + 0.5 * (RNG.normal(size=(8, 9)) + 1j * RNG.normal(size=(8, 9)))
    np.save("y.npy", np.abs(np.fft.ifft2(np.load("H.npy") * np.fft.fft2(x))))
    report = command(
        "solve H.npy y.npy --operator transfer --holdout-rows 1,-1 -o out.npz --json --seed 0"
    ).json
    assert relative_error(np.load("out.npz")["x"].ravel(), x.ravel()) < 1e-7
    assert report["holdout_rows"] == [1, 7]
    assert_allclose(report["holdout_correlation"] + report["holdout_frame_correlation"], [1, 1, 1])


@pytest.mark.parametrize(
    ("flags", "reason"),
    [("--size 8 --planes 3", "go together"), ("--size 0 --distances 1", "size in pixels")],
)
def test_bad_flags(command, flags, reason):
    assert reason in command(f"{DEFOCUS} {flags}", status=2).err


@pytest.mark.slow
def test_the_laboratory_pupil(command, lab_data):
    (stack,) = (lab_data / "psf").glob("*.tif")
    command(f"{DEFOCUS} --size 64 --planes 25 --spacing 0.3")
    report = command(
        f"solve masks.npy '{stack}' --operator masks --intensity --background median --center peak "
        "--crop 64 --holdout-rows 1::2 -o pupil.h5 --plot pupil.svg --json --max-iter 50",
        status=1,  # The fit is there by then; only the further starts that confirm it are cut short.
    ).json
    assert np.median(report["holdout_frame_correlation"]) >= 0.975
    assert min(report["holdout_frame_correlation"]) >= 0.9
    assert "<svg" in Path("pupil.svg").read_text()
