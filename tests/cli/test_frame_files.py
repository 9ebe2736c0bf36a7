from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from phaseless import load, operators, relative_error

OPTICS = "--wavelength 0.5 --pixel-size 1"


def test_a_folder_of_png_planes_goes_to_a_result_and_a_plot(command):
    rng = np.random.default_rng(0)
    field = rng.normal(size=(12, 12)) + 1j * rng.normal(size=(12, 12))
    distances = np.arange(11) * 7.0
    light = abs(operators.MultiPlane.angular_spectrum((12, 12), distances, 0.5, 1).forward(field)) ** 2
    gains, dark = rng.uniform(0.7, 1.3, (24, 24)), rng.integers(90, 110, (24, 24))
    planes = np.kron(light, np.ones((2, 2))) * 2000 * gains / gains.mean() + dark
    Path("planes").mkdir()
    images = {f"planes/z{k}.png": plane for k, plane in enumerate(planes)}
    for name, image in (images | {"dark.png": dark, "flat.png": 30000 * gains + dark}).items():
        Image.fromarray(image.round().astype(np.uint16)).save(name)

    command(f"masks propagation --size 12 --distances {' '.join(map(str, distances))} {OPTICS} -o T.npy")
    flags = "--operator transfer --intensity --background dark.png --flat flat.png --bin 2 --tol 2e-3"
    for source, plot in ("planes", "--plot"), ("planes/z*.png", ""), (" ".join(sorted(images)), ""):
        assert command(f"solve T.npy {source} {flags} -o out.npz {plot}").err == ""
        assert relative_error(load("out.npz:x"), field * 8000**0.5, axis=None) < 0.02
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "one of the inputs" in command(f"solve T.npy planes {flags} -o a.npz --plot planes/z3.png", 2).err


def test_a_channel_is_taken_from_colour_frames(command):
    rng = np.random.default_rng(0)
    A, x = rng.integers(0, 4, (20, 3)), rng.integers(0, 20, (3, 2, 2))
    np.save("A.npy", A)
    for k, frame in enumerate(np.tensordot(A, x, 1).astype(np.uint8)):
        Image.fromarray(np.dstack([frame // 2, frame, 0 * frame])).save(f"{k}.bmp")
    assert "--channel" in command("solve A.npy *.bmp -o out.npz", status=2).err
    command("solve A.npy *.bmp -o out.npz --channel green")
    assert abs(load("out.npz:x")) == pytest.approx(x, abs=1e-6)


def test_two_patterns_that_the_shell_expanded_are_not_mixed_up(command):
    names = [f"{series}_{k}.npy" for series in ("pattern", "image") for k in range(3)]
    for name in names:
        np.save(name, np.ones((5, 2)))
    assert "in quotes, as in 'pattern_*.npy'" in command(f"solve {' '.join(names)} -o out.npz", status=2).err
