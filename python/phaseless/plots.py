"""Pictures of a result. They need matplotlib: the `plot` extra."""

from __future__ import annotations

import importlib.util
import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._base import thresholds
from ._base.extras import how_to_install
from ._base.validation import as_array
from ._io.images import unwrapped_phase
from .operators._fourier import CodedDiffraction, aperture_of

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._result import Result

__all__ = ["convergence", "fit", "overview", "pattern", "pupil", "scan", "signal"]

_MOST_POINTS = 20_000
# Below this share of the largest amplitude, a phase is rounding noise.
_VISIBLE_AMPLITUDE = 1e-4


def overview(
    result: Result,
    measured: ArrayLike,
    predicted: ArrayLike,
    *,
    held_out: ArrayLike | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw `convergence`, `fit` and `signal` in one figure, as ``phaseless solve --plot`` does.

    Args:
        result: Of `solve`.
        measured: The amplitudes y.
        predicted: Their prediction, of the same shape.
        held_out: True for measurements that the fit did not use.
        figure: Where to draw; by default a new figure.

    Returns:
        The figure.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> result = phaseless.solve(A, y)
        >>> phaseless.plots.overview(result, y, result.predict(A)).savefig("result.png")
    """
    figure = _new_figure(10, 8) if figure is None else figure
    (top_left, top_right), bottom = figure.subplots(2, 2)
    convergence(result, ax=top_left)
    fit(measured, predicted, held_out=held_out, ax=top_right)
    signal(result.x, batch_axes=np.ndim(result.status), axes=bottom)
    statuses, counts = np.unique(result.status, return_counts=True)
    verdict = ", ".join(f"{count} {status}" for status, count in zip(statuses, counts, strict=True))
    figure.suptitle(
        f"Method {result.method}: {verdict if counts.sum() > 1 else statuses[0]}", parse_math=False
    )
    return figure


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the best fit so far against the passes over A. Each stage's attempts are faint behind it.

    Args:
        result: Of `solve`.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.plots.convergence(phaseless.solve(A, y)).figure.savefig("convergence.png")
    """
    ax = _new_figure(5, 4).subplots() if ax is None else ax
    history, final = result.history, float(np.median(result.misfit))
    passes, residual = history["passes"], np.where(history["residual"] > 0, history["residual"], np.nan)
    lines: dict[str, Any] = {}
    colours: dict[str, str] = {}
    start = 0
    for stage, run in itertools.groupby(map(str, history["stage"])):
        rows = slice(start, start := start + len(list(run)))
        colour = colours.setdefault(stage, f"C{len(colours)}")
        (lines[stage],) = ax.plot(passes[rows], residual[rows], ".-", ms=2, lw=1, color=colour, alpha=0.3)
    best = np.fmin.accumulate(residual)
    if np.ndim(result.status):
        # The history has only the signals still in work, whose median may be better than that of all.
        best = np.maximum(best, final)
    (lines["best so far"],) = ax.plot(passes, best, color="black", linewidth=1.8)
    if final > 0:
        lines["result"] = ax.axhline(final, color="black", linestyle=":", linewidth=1)
    if final > 0 or np.isfinite(residual).any():
        ax.set_yscale("log")
        _legend(ax, lines)
    label = "relative residual (median of the signals)" if np.ndim(result.status) else "relative residual"
    ax.set(title="Convergence", xlabel="passes over A", ylabel=label)
    return ax


def fit(
    measured: ArrayLike, predicted: ArrayLike, *, held_out: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw predicted against measured amplitudes; of more than 20,000, a random sample.

    Args:
        measured: The amplitudes y. NaN is left out.
        predicted: ``abs(A @ result.x)``, of the same shape.
        held_out: True for measurements that the fit did not use; broadcast against `measured`.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.plots.fit(y, phaseless.solve(A, y).predict(A)).figure.savefig("fit.png")
    """
    measured, predicted = as_array(measured), as_array(predicted)
    if measured.shape != predicted.shape:
        raise ValueError(f"predicted has shape {predicted.shape}; it needs measured's, {measured.shape}")
    if np.iscomplexobj(measured) or np.iscomplexobj(predicted):
        raise TypeError("measured and predicted must be real amplitudes, not complex; take abs() first")
    chosen = np.random.default_rng(0).choice(measured.size, min(measured.size, _MOST_POINTS), replace=False)
    held = np.broadcast_to(np.asarray(held_out, dtype=bool), measured.shape).flat[chosen]
    ax = _new_figure(5, 4).subplots() if ax is None else ax
    for points, label in ((chosen[~held], "fitted"), (chosen[held], "held out")):
        if points.size:
            size, alpha = (14, 0.8) if chosen.size < 1000 else (4, 0.35)
            ax.scatter(measured.flat[points], predicted.flat[points], size, alpha=alpha, lw=0, label=label)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.7)
    if top := _top(measured.flat[chosen]):
        ax.set_xlim(-0.05 * top, 1.05 * top)
    if held.any():
        ax.legend(markerscale=3, loc="upper left")
    ax.set(title="Fit", xlabel="measured amplitude", ylabel="predicted amplitude")
    return ax


def signal(x: ArrayLike, *, batch_axes: int = 0, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw the amplitude and phase of x, turned so that its mean has phase 0.

    Args:
        x: A vector, an image, or a volume, of which the middle slice is drawn. A pupil that lies in the
            corners is moved to the middle.
        batch_axes: How many of the last axes count separate signals; 1 for x of shape (n, k).
            The signals are drawn side by side, each turned by itself.
        axes: The two places to draw; by default a new figure.

    Returns:
        The two axes.

    Example:
        >>> amplitude, phase = phaseless.plots.signal(np.exp(1j * np.eye(8)))
        >>> phase.figure.savefig("signal.png")
    """
    x = as_array(x)
    if x.size == 0 or not 0 <= batch_axes < x.ndim:
        raise ValueError(f"x has shape {x.shape}; it needs values, and more than {batch_axes=} axes")
    if batch_axes:
        x, labels = x.reshape(math.prod(x.shape[:-batch_axes]), -1), {"xlabel": "signal", "ylabel": "unknown"}
    else:
        x, labels = np.atleast_1d(x.squeeze()), {}
        x = x[tuple(length // 2 for length in x.shape[:-2])]
        if (
            x.ndim == 2
            and x[[0, -1]].any(axis=1).all()
            and not (x[len(x) // 2].any() or x[:, x.shape[1] // 2].any())
        ):
            x = np.fft.fftshift(x)
    over = 0 if batch_axes else None
    amplitude = np.abs(x)
    phase = np.angle(x * np.exp(-1j * np.angle(x.sum(axis=over))))
    if not np.iscomplexobj(x):
        phase = np.abs(phase)  # -pi and pi are the same sign.
    phase[amplitude <= _VISIBLE_AMPLITUDE * amplitude.max(axis=over)] = np.nan
    axes = _new_figure(10, 4).subplots(1, 2) if axes is None else axes
    _panel(axes[0], "Amplitude", amplitude, "viridis", (0, _top(amplitude) if x.ndim == 2 else None), labels)
    _panel(axes[1], "Phase (radians)", phase, "twilight", (-np.pi, np.pi), labels)
    return axes


def scan(
    result: Result,
    *,
    pixel_size: float | None = None,
    unit: str = "m",
    unwrap: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """Draw the lit part of a scan's object beside its probe or pupil.

    Args:
        result: Of `solve`.
        pixel_size: That of x, for the scale bar.
        unit: Its unit.
        unwrap: Whether to unwrap the phase, which needs scikit-image.
        figure: Where to draw; by default a new figure.

    Returns:
        The figure.

    Example:
        >>> leds = phaseless.scans.led_grid(5, pitch=4, height=70)
        >>> microscope = phaseless.operators.FourierPtychography((16, 16), leds, 0.5, 1.25, 0.1)
        >>> sample = np.exp(1j * np.random.default_rng(0).random(microscope.input_shape))
        >>> result = phaseless.solve(microscope, abs(microscope.forward(sample)), max_iter=10, seed=0)
        >>> phaseless.plots.scan(result, pixel_size=0.625, unit="um").savefig("scan.png")
    """
    from matplotlib.colors import hsv_to_rgb

    model, x = result.model, result.x
    if x.ndim != 2 or np.ndim(result.status):
        raise ValueError(f"result.x has shape {x.shape}; a scan's is one image")
    optics = model.pupil if model.probe is None else model.probe[0]
    figure = _new_figure(12, 4.6) if figure is None else figure
    axes = figure.subplots(1, 2 + (optics is not None), width_ratios=[3, 3, 2][: 2 + (optics is not None)])
    _object(axes, x, model.lit, pixel_size, unit, unwrap)
    if optics is not None:
        brightness = np.minimum(abs(optics) / (_top(abs(optics)) or 1), 1)
        hue = np.angle(optics) / (2 * np.pi) % 1
        axes[2].imshow(hsv_to_rgb(np.stack([hue, np.full(hue.shape, 0.8), brightness], axis=-1)))
        axes[2].set(
            title=f"{'Pupil' if model.probe is None else 'Probe'} (phase as hue)", xticks=[], yticks=[]
        )
        if model.probe is not None:
            _scale_bar(axes[2], optics.shape[1], pixel_size, unit)
    return _marked_if_unsolved(figure, result)


def pattern(result: Result, *, figure: Figure | None = None) -> Figure:
    """Draw a compact object, or the brightest slice of a volume, and the phase retrieval transfer function.

    The phase is shown without the ramp that a pattern off its centre gives it.

    Args:
        result: Of `solve` with the prior "compact".
        figure: Where to draw; by default a new figure.

    Returns:
        The figure.

    Example:
        >>> detector = phaseless.operators.OversampledFourier((16, 16), (16, 16))
        >>> y = abs(detector.forward(np.pad(np.tri(6), 5)))
        >>> result = phaseless.solve(detector, y, prior="compact", seed=0)
        >>> phaseless.plots.pattern(result).savefig("pattern.png")
    """
    x, model = result.x, result.model
    if x.ndim not in (2, 3) or np.ndim(result.status):
        raise ValueError(f"result.x has shape {x.shape}; it needs to be one image or volume")
    if x.any():
        x = x[tuple(slice(max(at.min() - 3, 0), at.max() + 4) for at in np.nonzero(x))]
    x = x if x.ndim == 2 else x[abs(x).sum(axis=(1, 2)).argmax()]
    if model.center is not None and np.iscomplexobj(x):
        for axis in (0, 1):
            step = np.vdot(np.delete(x, -1, axis), np.delete(x, 0, axis))
            x = x * np.exp(-1j * np.angle(step) * np.indices(x.shape)[axis])
    figure = _new_figure(12, 3.8) if figure is None else figure
    *images, curve = figure.subplots(1, 3)
    signal(x, axes=images)
    if model.prtf is not None:
        curve.plot(*model.prtf)
        curve.axhline(thresholds.LEAST_TRANSFER, color="black", linestyle=":", linewidth=1)
    curve.set(
        title="Phase retrieval transfer function", xlabel="cycles per pixel", xlim=(0, 0.5), ylim=(0, 1.05)
    )
    return _marked_if_unsolved(figure, result)


def pupil(result: Result, bead: CodedDiffraction, terms: int = 15, *, figure: Figure | None = None) -> Figure:
    """Draw a pupil's modulus, its unwrapped phase without the tilt, and its Zernike coefficients.

    Args:
        result: Of `solve`.
        bead: The operator that it was found with.
        terms: The last of Noll's terms to draw.
        figure: Where to draw; by default a new figure.

    Returns:
        The figure.

    Example:
        >>> bead = phaseless.operators.CodedDiffraction.defocus((32, 32), [-0.5, 0.5], 0.52, 0.13, 0.85)
        >>> y = abs(bead.forward(np.ones((32, 32))))
        >>> result = phaseless.solve(bead, y, prior=phaseless.priors.Zernike())
        >>> phaseless.plots.pupil(result, bead).savefig("pupil.png")
    """
    aperture = aperture_of(bead)
    aperture.check_terms(terms)
    if result.x.shape != aperture.lit.shape:
        raise ValueError(
            f"result.x has shape {result.x.shape}; this operator's pupil has {aperture.lit.shape}"
        )
    values = aperture.values(result.x)
    found = aperture.coefficients(values, terms)
    phase = aperture.unwrapped(values, terms) - found[:3] @ aperture.polynomials(terms)[:3]
    figure = _new_figure(12, 3.6) if figure is None else figure
    axes, reach = figure.subplots(1, 3, width_ratios=[3, 3, 4]), abs(phase).max()
    modulus, phase = (aperture.cropped(aperture.image(each, np.nan)) for each in (abs(values), phase))
    _panel(axes[0], "Modulus", modulus, "viridis", (0, None), {})
    _panel(axes[1], "Phase without tilt (radians)", phase, "RdBu_r", (-reach, reach), {})
    for ax in axes[:2]:
        ax.set(xticks=[], yticks=[])
    axes[2].bar(np.arange(4, terms + 1), found[3:])
    axes[2].axhline(0, color="black", linewidth=0.7)
    axes[2].locator_params(axis="x", integer=True)
    axes[2].set(title="Zernike coefficients", xlabel="Noll's number", ylabel="radians rms")
    return _marked_if_unsolved(figure, result)


def _marked_if_unsolved(figure: Figure, result: Result) -> Figure:
    if not result.success:
        figure.suptitle(f"Not solved ({result.status})")
    return figure


def _object(axes: Any, x: Any, lit: Any, pixel_size: float | None, unit: str, unwrap: bool = False) -> None:
    lit = lit if lit is not None and lit.any() else np.ones(x.shape, bool)
    view = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(lit))
    phase = unwrapped_phase(x, lit) if unwrap else np.angle(x)
    for ax, title, values in zip(axes, ("Amplitude", "Phase (radians)"), (abs(x), phase), strict=False):
        low, high = np.quantile(values[lit], [0.005, 0.995])
        image = ax.imshow(np.where(lit, values, np.nan)[view], cmap="gray", vmin=low, vmax=high)
        ax.figure.colorbar(image, ax=ax, shrink=0.7)
        ax.set(title=title, xticks=[], yticks=[])
        _scale_bar(ax, lit[view].shape[1], pixel_size, unit)


def _top(values: NDArray[Any]) -> float | None:
    """The end of a scale, which a lone value far above all others does not set."""
    finite = values[np.isfinite(values)].astype(float)
    if finite.size < 2:
        return None
    second, first = np.partition(finite, -2)[-2:]
    return float(min(first, 2 * second) if second > _VISIBLE_AMPLITUDE * first else first) or None


def _scale_bar(ax: Axes, pixels: int, pixel_size: float | None, unit: str) -> None:
    from matplotlib.ticker import EngFormatter
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    most = pixels * (pixel_size or 1) / 3
    decade = 10.0 ** math.floor(math.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= most)
    name = "pixels" if pixel_size is None else unit
    label = EngFormatter("m")(length) if name == "m" else f"{length:g} {name}"
    ax.add_artist(
        AnchoredSizeBar(
            ax.transData,
            length / (pixel_size or 1),
            label,
            "lower right",
            pad=0.3,
            size_vertical=pixels / 100,
        )
    )


def _panel(
    ax: Axes, title: str, values: NDArray[Any], colours: str, limits: Any, labels: dict[str, str]
) -> None:
    if values.ndim == 1:
        ax.plot(values, ".", markersize=4)
        ax.set(title=title, xlabel="unknown")
        ax.set_ylim(*(limit and 1.05 * limit for limit in limits))
        return
    image = ax.imshow(values, colours, aspect="auto" if labels else "equal", interpolation="nearest")
    image.set_clim(*limits)
    ax.figure.colorbar(image, ax=ax)
    ax.set(title=title, **labels)


def _legend(ax: Axes, lines: dict[str, Any]) -> None:
    """With these labels as they are: matplotlib would typeset $...$, and drop one that starts with _."""
    others = zip(*ax.get_legend_handles_labels(), strict=True)
    entries = [(line, label) for line, label in others if line not in lines.values()]
    legend = ax.legend(
        [*(line for line, _ in entries), *lines.values()],
        [label for _, label in entries] + ["label"] * len(lines),
    )
    for text, label in zip(legend.get_texts()[len(entries) :], lines, strict=True):
        text.set(text=label, parse_math=False)


def _require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ModuleNotFoundError(
            f"plots need matplotlib: {how_to_install('plot', 'matplotlib')}", name="matplotlib"
        )


def _new_figure(width: float, height: float) -> Figure:
    _require_matplotlib()
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")
