import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import phaseless
from phaseless import plots


@pytest.fixture
def axes():
    return Figure().subplots(1, 2)


def test_overview_draws_the_history_the_fit_and_the_signal():
    A, _, y = phaseless.gaussian_problem(n=8, m=80, field="complex", seed=0)
    result = phaseless.solve(A, y, seed=0)
    figure = plots.overview(result, y, np.abs(A @ result.x), figure=Figure())
    history, fit, amplitude, _ = figure.axes
    assert_array_equal(
        np.hstack([line.get_ydata() for line in history.lines[:-2]]), result.history["residual"]
    )
    assert_allclose(np.sort(fit.collections[0].get_offsets(), axis=0), np.sort(y)[:, None] * [1, 1], 1e-6)
    assert_array_equal(amplitude.lines[0].get_ydata(), np.abs(result.x))
    assert history.lines[-1].get_ydata()[0] == result.residual
    assert "exact" in figure.get_suptitle()


def test_fit_samples_large_data_and_sets_held_out_rows_apart(axes):
    measured = np.repeat([[1.0], [2.0]], 30_000, axis=1)
    fitted, held = plots.fit(measured, 3 * measured, held_out=[[False], [True]], ax=axes[0]).collections
    assert len(fitted.get_offsets()) + len(held.get_offsets()) == 20_000
    assert np.all(fitted.get_offsets() == [1, 3])
    assert np.all(held.get_offsets() == [2, 6])


def test_the_phase_ignores_the_global_phase_and_empty_pixels(axes):
    phase = np.array([[-0.5, 0.5, np.nan], [0.2, -0.2, 0.0]])
    plots.signal(np.nan_to_num(np.exp(1j * phase)) * np.exp(2j), axes=axes)
    assert_allclose(axes[1].images[0].get_array().filled(np.nan), phase, atol=1e-12)


def test_each_signal_of_many_is_turned_by_itself(axes):
    plots.signal(np.ones((4, 1, 1)) * np.exp(1j * np.arange(6)).reshape(2, 3), batch_axes=2, axes=axes)
    assert_allclose(axes[1].images[0].get_array(), np.zeros((4, 6)), atol=1e-12)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"predicted has shape \(2,\)"):
        plots.fit([1, 2, 3], [1, 2])
    with pytest.raises(TypeError, match="abs"):
        plots.fit([1], [1j])
    with pytest.raises(ValueError, match="batch_axes"):
        plots.signal([1, 2], batch_axes=1)


def test_without_matplotlib_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plots.signal([1, 2])


@pytest.mark.parametrize("signals", [1, 5])
def test_the_best_fit_so_far_never_rises_and_ends_at_the_result(axes, signals):
    A, _, y = phaseless.gaussian_problem(n=8, m=80, field="complex", seed=0)
    noisy = y[:, None] * np.random.default_rng(0).uniform(0.8, 1.2, (80, signals))
    result = phaseless.solve(A, noisy.squeeze(), seed=0)
    *attempts, best, _ = plots.convergence(result, ax=axes[0]).lines
    assert (np.diff(result.history["residual"]) > 0).any()
    assert (np.diff(best.get_ydata()) <= 0).all()
    assert best.get_ydata()[-1] == pytest.approx(np.median(result.residual), rel=0.1)
    assert all(line.get_alpha() < 0.5 for line in attempts)


def test_the_best_fit_ends_at_the_misfit_over_a_dark_level(axes):
    A, _, y = phaseless.gaussian_problem(n=8, m=160, field="complex", seed=0)
    counts = np.random.default_rng(0).poisson(np.outer(y**2, [40, 60]) + 900)
    result = phaseless.solve(A, counts, intensity=True, seed=0)
    *_, best, level = plots.convergence(result, ax=axes[0]).lines
    assert level.get_ydata()[0] == np.median(result.misfit)
    assert best.get_ydata()[-1] < np.median(result.residual) / 2


def test_labels_stay_text_in_a_legend_and_in_a_csv_file(axes, tmp_path):
    labels = ["=1+1", r"$\nonsense$", "_mine", "-x"]
    found = phaseless.compare(dict.fromkeys(labels, "gs"), 6, trials=1, n=4, max_iter=2, workers=1)
    legend = found.plot(ax=axes[0]).get_legend()
    axes[0].figure.draw_without_rendering()
    assert [text.get_text() for text in legend.get_texts()] == labels
    found.to_csv(tmp_path / "a.csv")
    cells = [line.split(",")[0] for line in (tmp_path / "a.csv").read_text().splitlines()[1:]]
    assert cells == ["'=1+1", r"$\nonsense$", "_mine", "'-x"]
