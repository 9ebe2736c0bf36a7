import numpy as np
import pytest


@pytest.mark.parametrize(
    ("turn", "flags", "mend"),
    [
        (360, "", "--full-turn 360"),
        (360, "--phases", "--full-turn 360"),
        (256, "", "--full-turn 256"),
        (1024, "--phases", "--full-turn 1024"),
        (1, "--phases", "--full-turn 1"),
    ],
)
def test_phases_in_other_units_get_a_hint_whose_flag_solves_them(command, lab, turn, flags, mend):
    levels = lab.phases * turn / (2 * np.pi)
    levels = levels.astype(np.uint16) if turn in (256, 1024) else levels
    np.save("P.npy", levels)
    np.save("y.npy", abs(np.exp(2j * np.pi / turn * levels) @ lab.x))
    assert mend in command(f"solve P.npy y.npy -o out.npz --method saf-lbfgs {flags}", status=1).words
    assert "Hint" not in command(f"solve P.npy y.npy -o out.npz {mend}").out
    assert lab.error(lab.x) < 1e-7


@pytest.mark.parametrize("patterns", ["phases", "signs", "binary"])
@pytest.mark.parametrize("measured", ["y.npy", "many.npy"])
def test_swapped_files_get_a_hint(command, lab, patterns, measured):
    np.save("P.npy", {"phases": lab.phases, "signs": lab.A.real, "binary": lab.phases > 3}[patterns])
    line = "-o out.npz --method saf-lbfgs"
    assert "swapped" in command(f"solve {measured} P.npy {line}", status=1).words
    assert "swapped" not in command(f"solve P.npy {measured} {line}", status=1).words


def test_a_forgotten_operator_is_named(command):
    rng = np.random.default_rng(0)
    np.save("masks.npy", np.exp(6j * rng.random((4, 6, 6))))
    np.save("frames.npy", rng.random((4, 6, 6)))
    np.save("uncropped.npy", rng.random((4, 7, 7)))
    assert "--operator masks" in command("solve masks.npy frames.npy -o out.npz", status=2).err
    line = "solve masks.npy uncropped.npy -o out.npz --method saf-lbfgs"
    assert "--operator masks" in command(line, status=1).words
