"""The command for several planes."""

import numpy as np
import pytest

from phaseless import load, operators, relative_error

OPTICS = "--wavelength 500nm --pixel-size 1"


@pytest.fixture
def truth(command):
    rng, distances = np.random.default_rng(0), 6.0 * np.arange(6)
    x = 1 + 0.2 * rng.standard_normal((16, 32)).view(complex)
    frames = abs(operators.MultiPlane.angular_spectrum(x.shape, distances, 0.5, 1).forward(x)) ** 2
    frames[2] = np.roll(frames[2], 1, 0)
    np.save("frames.npy", frames)
    np.savez("z.npz", z=distances)
    return x


@pytest.mark.parametrize(
    "flags",
    [
        "--distances 0 6 0.012mm 18 24 30",
        pytest.param("--spacing 6 --holdout-rows 4 --plot", marks=pytest.mark.slow),
        pytest.param("--distances z.npz --frames :5", marks=pytest.mark.slow),
    ],
)
def test_from_frames_to_a_field(command, truth, flags):
    report = command(f"planes frames.npy {flags} {OPTICS} --tol 1e-4 -o out.npz")
    assert relative_error(load("out.npz:x"), truth, axis=None) < 0.01
    assert load("out.npz:model_shifts")[2] == pytest.approx([1, 0], abs=0.01)
    assert "Shifts 0.00,0.00" in report.words


@pytest.mark.slow
def test_solve_draws_fitted_shifts(command, truth):
    command(
        "masks propagation --size 16 --distances 0 6 12 18 24 30 --wavelength 0.5 --pixel-size 1 -o H.npy"
    )
    command(
        "solve H.npy frames.npy --operator transfer --intensity --fit shifts --tol 1e-4 -o out.npz --plot"
    )
    assert load("out.npz:model_shifts")[2] == pytest.approx([1, 0], abs=0.01)


def test_bad_input(command, truth):
    for flags, words in [
        ("--distances 0 6 -o out.npz", "2 values, but there are 6 frames"),
        ("--distances 0 6kg -o out.npz", "'6kg' is no length"),
        ("--distances frames.npy -o out.npz", "a real number for each frame"),
        ("--distances z.npz -o z.npz", "z.npz"),
        ("--spacing 6 --bin 2x1 -o out.npz", "square"),
        ("--spacing 6 --unit px -o out.npz", "cannot be mixed"),
    ]:
        assert words in command(f"planes frames.npy {OPTICS} {flags}", status=2).err
    assert load("z.npz").shape == (6,)
