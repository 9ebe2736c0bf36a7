"""Several planes: their stage, a margin for a sample that extends beyond the camera, and the gauge of x."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, energy, gaussian, ratio, scaled
from .._maps.base import Setting
from .._maps.planes import PlaneMap, turns
from .._model.fitted_planes import FittedPlanes, between
from .._model.geometry import Geometry
from .._model.parameters import Parameter
from .._model.problem import Problem
from .._result import Result
from .setup import Earlier, Report, Setup
from .stage import DISTANCES, SHIFTS, is_beam, planes_of, ramp, with_planes

_LEAST_MARGIN = 16  # pixels, in which opposite edges have to meet


class PlanesSetup(Setup):
    def _prepare(self, init: Any) -> None:
        given, names, self.earlier = self.given, self.spec.names, None
        if (key := (PlaneMap, given)) not in self._memo:
            field, single = "complex" if given.complex_signal else "real", given.real == np.float32
            self._memo[key] = PlaneMap(given.operator, Setting(given.kernels, given.ranks, field, single))
        self.map = planes = self._memo[key]
        planes.start_over()
        planes.meter, self._focuses = given.meter, "focus" in names
        self._is_free = self.constraints.support(given.input_shape) is None and not self.constraints.nonlinear
        for name in (each for each in ("shifts", "distances", "focus") if each in names):
            if self.data.many:
                raise ValueError(
                    f"fitting the {name} takes one stack at a time, so y must have shape {given.output_shape}"
                )
            if name != "shifts" and planes.space is None:
                raise ValueError(
                    f"fit names {name!r}, which needs the optics: make A with MultiPlane.angular_spectrum"
                )
        if self._focuses and not (self._is_free and given.complex_signal):
            raise ValueError('fit names "focus", but a constraint or a real field already says where x lies')
        if isinstance(init, Result | Earlier) and not self.data.many:
            self.earlier = init.model
        self.spec = replace(self.spec, names=tuple(each for each in names if each != "focus"))
        super()._prepare(init)

    def _parameter(self, name: str) -> Parameter:
        return {"shifts": SHIFTS, "distances": DISTANCES}.get(name) or super()._parameter(name)

    def problem(self, chunk: slice, exact_scale: bool) -> Problem:
        problem = super().problem(chunk, exact_scale)
        # A constraint or a prior speaks of all of x, and one plane cannot tell a field from its conjugate.
        band = planes_of(problem).coverage > 0
        if not band.all() and self._is_free and not self.with_prior and _planes_differ(problem):
            return with_planes(problem, band=band)
        return problem

    def resumed(self, problem: Problem) -> dict[Parameter, Array]:
        """The values of an earlier result's stage, where it has these planes."""
        space = planes_of(problem).space
        found: dict[Parameter, Array] = {}
        assert space is not None
        for move, nominal in (SHIFTS, 0), (DISTANCES, space.distances):
            values = getattr(self.earlier, move.name, None)
            if values is not None and np.size(values) == move.read(problem).size:
                found[move] = np.reshape(np.ravel(values) - nominal, (1, -1))
        return found

    # The margin

    def may_extend(self, problem: Problem) -> bool:
        asked = self.spec.finds_parameters or bool({SHIFTS, DISTANCES} & {*self.spec.parameters})
        return asked and self._is_free and problem.model.by_pixel is None and problem.fits_in_memory()

    def extended(self, problem: Problem) -> Problem:
        """With a margin that is as wide as light walks, and that no plane measures."""
        from scipy.fft import next_fast_len

        planes = planes_of(problem)
        assert planes.space is not None
        sine = min(planes.space.wavelength / planes.space.pixel_size / 2, 0.7)
        walk = abs(planes.space.distances).max() / planes.space.pixel_size * sine / (1 - sine**2) ** 0.5
        walk += np.ptp(planes.shifts, axis=0).max()
        shape = [side + max(int(min(walk + 8, side)), _LEAST_MARGIN) for side in self.given.input_shape]
        return self._on_grid(problem, tuple(int(next_fast_len(side, real=True)) for side in shape))

    def periodic(self, problem: Problem) -> Problem:
        return self._on_grid(problem, self.given.input_shape)

    def _on_grid(self, problem: Problem, shape: tuple[int, ...]) -> Problem:
        old, operator = planes_of(problem), self.given.operator
        new = old.resized(operator if shape == operator.input_shape else operator._resized(shape))
        new.meter = old.meter

        def placed(values: Array, blank: Any) -> Array:
            frames = np.full(new.output_shape, blank, values.dtype)
            frames[:, *new.view] = values.reshape(old.output_shape)[:, *old.view]
            return frames.reshape(1, -1)

        # The entries of A have a mean square of 1, and x keeps its size.
        factor, y = (new.n / old.n) ** 0.5, placed(problem.measured[:, :], np.nan)
        flags = None if problem.outliers is None else placed(problem.outliers, False)
        geometry = Geometry(new, problem.geometry.scale * factor, self.constraints)
        good, unit = problem.good + problem.left_out, problem.unit * factor
        whole = replace(problem, geometry=geometry, measured=y, good=good, unit=unit, outliers=None)
        return whole.leaving_out(flags)

    def carried(self, problem: Problem, z: Array, other: Problem) -> Array:
        """z, for the same planes with a margin or without."""
        x = self.image(problem, z)[0]
        for axis, side in enumerate(other.map.input_shape):  # from one edge to the opposite one
            share = np.linspace(0, 1, side - x.shape[axis] + 2)[1:-1].reshape(-1, *[1] * (x.ndim - axis - 1))
            last, first = x.take([-1], axis), x.take([0], axis)
            x = np.concatenate([x, last + share * (first - last)], axis)
        return other.map.as_signal(x.reshape(1, -1) / other.unit)

    # The answer

    def image(self, problem: Problem, z: Array) -> Array:
        x = scaled(problem.unit, z).reshape(-1, *problem.map.input_shape)
        return x[:, *planes_of(problem).view]

    def plain_residual(self, problem: Problem, z: Array, plain: Problem) -> Array:
        x = plain.map.as_signal(self._reported.reshape(len(z), -1))
        return plain.residual(scaled(ratio(1, plain.unit), x))

    def report(self, problem: Problem, z: Array) -> Report:
        planes, flags = planes_of(problem), problem.outliers
        if flags is not None:
            flags = flags.reshape(-1, *planes.output_shape)[:, :, *planes.view].reshape(len(flags), -1)
        report = Report(self.image(problem, z), flags)
        if planes.band is not None:
            report.notes.append(f"x has only the {planes.band.mean():.1%} of its spectrum that A passes.")
        if planes.has_margin:
            report.notes.append("The sample extends beyond the camera, so x is less sure near its edges.")
        if self._focuses or planes.has_margin or {SHIFTS, DISTANCES} & {*problem.model.fitted}:
            self._add_stage(problem, scaled(problem.unit, z), report)
        self._reported = report.x
        return report

    def _add_stage(self, problem: Problem, x: Array, report: Report) -> None:
        """x could move with all planes. It stays with the nearest one, unless a constraint holds it."""
        planes, fitted = planes_of(problem), problem.model.fitted
        space, lit = planes.space, problem.exposure_totals()[1] > 0
        lit |= not lit.any()
        places = np.arange(len(lit)) if space is None else space.distances
        shifts, distances = (
            np.where(lit[:, None], each, between(places[lit], each[lit], places))
            for each in (planes.shifts, planes.distances)
        )
        nominal, shape = None if space is None else places, planes.input_shape
        kept = FittedPlanes(x.reshape(shape), self.given.input_shape, nominal, shifts, distances)
        report.fields["_planes"] = kept._asdict()
        spectrum, tilt = planes.enter(x), np.zeros(len(shape))
        if planes.has_margin and SHIFTS in fitted and planes.complex_signal and space:
            tilt = _tilt(report.x[0])
            report.notes.append("A steady drift looks like a slope of its phase, so x is given none.")
            shifts = shifts + np.outer(places, tilt) * space.wavelength / space.pixel_size**2 / (2 * np.pi)
        elif SHIFTS in fitted and space and is_beam(problem):
            report.notes.append("A steady drift looks like a tilt of the beam, and has been taken for one.")
        nearest = np.flatnonzero(lit)[np.argmin(abs(places[lit]))]
        shift = shifts[nearest] * self._is_free
        distance = distances[nearest] * (self._is_free and planes.complex_signal)

        def moved(distance: Array) -> Array:
            walk = distance * tilt * (space.wavelength / space.pixel_size**2 / (2 * np.pi) if space else 0)
            image = planes.leave(spectrum * planes.motion((shift - walk)[None], distance[None]))
            return image.reshape(shape)[planes.view]

        if self._focuses:
            assert space is not None
            reach = min(self.given.input_shape) * space.pixel_size**2 / space.wavelength
            focus = _sharpest(lambda each: moved(distance + each), max(reach, 2 * abs(places).max()))
            distance = distance + (focus or 0)
            found = f"x is the field at the distance {focus or 0:.4g}, where it is sharpest."
            report.notes.append("No plane is clearly the sharpest, so x stays." if focus is None else found)
        upright = turns(-ramp(tilt / (2 * np.pi), self.given.input_shape), planes.measured_dtype)
        report.x = planes.as_signal(moved(distance) * upright)[None]
        if SHIFTS in fitted:
            report.fields["shifts"] = shifts - shift
            report.parts.append(f"a shift of each plane (up to {abs(shifts - shift).max():.2g} pixels)")
        if DISTANCES in fitted or self._focuses:
            report.fields["distances"] = places + (distances - distance)[:, 0]
        if DISTANCES in fitted:
            most = abs(distances - distances[nearest]).max()
            report.parts.append(f"the distance of each plane (up to {most:.2g} from the given one)")


def _planes_differ(problem: Problem) -> bool:
    """Whether each signal has been seen through two different transfer functions."""
    planes = problem.map
    transfer = planes.operator.transfer.reshape(-1, planes.n)
    tracer = gaussian(np.random.default_rng(0), (planes.n,), complex)
    marks = planes.ranks.join(ratio(abs(transfer @ tracer), np.sqrt(energy(1.0 * transfer).sum(axis=1))))
    lit = [(problem.data[:, rows] > 0).reshape(problem.signals, -1, planes.n) for rows in problem.slabs()]
    seen = planes.ranks.join(np.hstack([each.any(axis=2) for each in lit])).astype(bool)
    return all(np.ptp(marks[each]) > 1e-4 for each in seen if each.any())


def _tilt(x: Array) -> Array:
    """The mean slope of the phase along each axis, where there is light."""
    steps = [np.delete(x, 0, axis) * np.delete(x, -1, axis).conj() for axis in range(x.ndim)]
    weights = [np.minimum(abs(each), 0.1 * abs(each).mean()) for each in steps]
    return np.array([ratio(np.sum(np.angle(s) * w), w.sum()) for s, w in zip(steps, weights, strict=True)])


def _sharpest(field_at: Any, reach: float) -> float | None:
    """The distance, within this reach of 0, at which the field's gradient is sparsest. Propagation keeps its
    energy and spreads it out, whether the sample absorbs or only delays the light."""

    def blur(distance: float) -> float:
        x = field_at(distance)
        squares = sum(energy(each) for each in np.gradient(x))
        return float(np.mean(np.sqrt(squares)) / np.sqrt(np.mean(squares)))

    grid = np.linspace(-reach, reach, 81)
    coarse = scores = np.array([blur(each) for each in grid])
    if not 0 < np.argmin(scores) < len(grid) - 1:
        return None
    for _ in range(4):
        grid = grid[np.argmin(scores)] + (grid[1] - grid[0]) * np.linspace(-1, 1, 9)
        scores = np.array([blur(each) for each in grid])
    clear = scores.min() < thresholds.CLEAR_FOCUS * np.median(coarse)
    return float(grid[np.argmin(scores)]) if clear else None
