import numpy as np
import pytest

from phaseless._studies import paper
from phaseless._studies.paper import EXPERIMENTS, reproduce
from phaseless._studies.paper.setup import Setup

pytest.importorskip("matplotlib")

TINY = Setup(n=8, trials=1, max_iter=60, ratio_step=7, curve_trials=1, table_n=48, table_trials=1, workers=1)


def drawn(figure):
    return [line.get_ydata() for ax in figure.axes for line in ax.lines]


def test_success_rises_with_the_measurements():
    table, figure = EXPERIMENTS["success"](TINY)
    assert set(table.method) == {"SAF", "WF", "TWF", "TAF", "auto"}
    assert table.success_rate[table.method == "auto"].tolist() == [0, 1, 0, 1]
    np.testing.assert_array_equal(np.concatenate(drawn(figure)), table.success_rate)


def test_convergence_ends_at_the_noise():
    table, figure = EXPERIMENTS["convergence"](TINY)
    auto = table[table.method == "auto"]
    assert auto.error[auto.noise == 0].min() < 1e-12
    assert 1e-4 < auto.error[auto.noise > 0].min() < 1e-2
    np.testing.assert_array_equal(np.concatenate(drawn(figure)), table.error)


def test_beta_covers_both_starts():
    table, _ = EXPERIMENTS["beta"](TINY)
    saf = table[table.method == "SAF"]
    assert set(saf[["start", "ratio"]].tolist()) == {("random", 4), ("spectral", 2.5)}
    np.testing.assert_allclose(saf.beta, np.tile(np.linspace(0.1, 1, 10), 2))


@pytest.mark.slow
def test_table1_is_near_the_paper_even_at_a_small_size():
    table, figure = EXPERIMENTS["table1"](TINY)
    # From a spectral start the counts hardly depend on n.
    rows = table[np.isin(table.method, ["SAF (spectral)", "TWF", "TAF"])]
    np.testing.assert_allclose(rows.iterations, rows.paper_iterations, rtol=0.5)
    assert "SAF, step 1.1" in table.method[table["field"] == "complex"]
    assert [len(ax.patches) for ax in figure.axes] == [12, 6, 16, 8]


def test_landscape_paths_go_from_negative_curvature_to_positive():
    table, figure = EXPERIMENTS["landscape"](TINY)
    lowest = table[np.argmin(table.expected_loss)]
    assert (abs(lowest.correlation), lowest.norm) == (1, 1)
    curvatures = [line.get_ydata() for line in figure.axes[1].lines[:-1]]
    assert min(each[0] for each in curvatures) < 0 < max(each[-1] for each in curvatures)


def test_reproduce_writes_a_table_and_a_figure(tmp_path, capsys):
    written = reproduce(["g0", "g0"], tmp_path, quick=True, progress=False)
    assert written == sorted(tmp_path.iterdir()) == [tmp_path / "g0.csv", tmp_path / "g0.png"]
    values = dict(np.loadtxt(written[0], delimiter=",", skiprows=1))
    assert values[0.5] == pytest.approx(-0.131, abs=1e-3)
    assert written[1].read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr() == ("", "")


def test_reproduce_refuses_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "_write", pytest.fail)
    with pytest.raises(ValueError, match="'table2'; it must be one of"):
        reproduce(["g0", "table2"], tmp_path, quick=True, progress=False)
    (tmp_path / "beta.png").mkdir()
    with pytest.raises(ValueError, match=r"beta\.png"):
        reproduce(["g0", "beta"], tmp_path, quick=True, progress=False)
