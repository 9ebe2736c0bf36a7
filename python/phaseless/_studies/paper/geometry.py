"""The theorem in pictures: g_0, and the landscape with some descents across it."""

from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._engine.solve import solve
from ..._model.objective import Objective
from ...landscape import expected_loss, g0, smallest_curvature
from ..simulation import gaussian_problem
from ..tables import make_table
from .setup import Finding, Setup, blank_figure

_DESCENTS = 4
_DESCENT_TOLERANCE = 1e-3


def saddle_curvature(setup: Setup) -> Finding:
    betas = np.arange(1, 101) / 100
    figure, ax = blank_figure(1, 1)
    ax.plot(betas, g0(betas), label=r"$g_0(\beta)$")
    ax.hlines(-0.03, 0, 0.75, "C3", "--", label="the paper's bound, -0.03 up to 3/4")
    ax.axhline(0, color="black", linewidth=0.7)
    ax.set(title="Expected curvature along x, orthogonal to x", xlabel=r"$\beta$", xlim=(0, 1))
    ax.legend()
    return make_table(("beta", "g0"), zip(betas, g0(betas), strict=True)), figure


def _descent(A: Array, y: Array, start: Array, max_iter: int) -> Array:
    path = [start]

    def follow(state: Any) -> None:
        path.append(state.x)

    solve(A, y, "saf", init=start, tol=_DESCENT_TOLERANCE, max_iter=max_iter, callback=follow, seed=0)
    return np.array(path)


def landscape(setup: Setup) -> Finding:
    correlation, norm = np.meshgrid(np.arange(-40, 41) / 40, np.arange(61) / 40)
    loss = expected_loss(correlation, norm)
    figure, (plane, along) = blank_figure(1, 2)
    figure.colorbar(plane.contourf(correlation, norm, loss, 24, cmap="Greys_r"), label="expected loss")
    plane.plot([-1, 1], [1, 1], "*", color="gold", markersize=14, clip_on=False, zorder=5)
    plane.set(title=r"Real, $\beta$ = 1/2, and SAF's paths", xlabel="correlation with x", ylabel="|z| / |x|")
    plane.set_xticks([-1, -0.5, 0, 0.5, 1])

    rng = np.random.default_rng(setup.seed)
    A, x, y = gaussian_problem(setup.n, 8 * setup.n, "real", seed=rng)
    objective, size = Objective(A, y), np.linalg.norm(x)
    for _ in range(_DESCENTS):
        path = _descent(A, y, rng.standard_normal(setup.n), setup.n)
        lengths = np.linalg.norm(path, axis=1)
        plane.plot(path @ x / (lengths * size), lengths / size, ".-", markersize=4, linewidth=1)
        along.plot([smallest_curvature(objective, z).value for z in path], ".-", markersize=4, linewidth=1)
    along.axhline(0, color="black", linewidth=0.7)
    along.set(title=f"On those paths: n = {setup.n}, m = 8n", xlabel="iteration", ylabel="smallest curvature")
    rows = zip(correlation.flat, norm.flat, loss.flat, strict=True)
    return make_table(("correlation", "norm", "expected_loss"), rows), figure
