"""`checks` in the result, in --json and in each kind of result file."""

import numpy as np
import pytest

from phaseless import load, solve


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_each_signal_has_its_own_checks(command, lab, suffix):
    y = lab.Y[:, :3].copy()
    y[15:, 1] = np.nan
    np.save("y.npy", y)
    with pytest.warns(UserWarning, match="NaN"):
        checks = solve(lab.A, y, seed=0).checks
    assert checks["enough measurements"].tolist() == [True, False, True]
    assert checks["no free direction"].tolist() == [True, None, True]

    report = command(f"solve A.npy y.npy --seed 0 --json -o out.{suffix}", 1).json
    assert report["checks"] == {name: each.tolist() for name, each in checks.items()}
    codes = [[-1 if each is None else each for each in row] for row in checks.values()]
    np.testing.assert_array_equal(load(f"out.{suffix}:checks"), codes)


def test_the_file_names_the_checks(command, lab):
    report = command("solve A.npy y.npy --json -o out.npz").json
    with np.load("out.npz") as stored:
        passed = dict(zip(stored["check_names"], stored["checks"], strict=True))
    assert passed == {name: -1 if each is None else each for name, (each,) in report["checks"].items()}
