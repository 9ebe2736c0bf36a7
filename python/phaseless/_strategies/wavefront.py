"""The modal fit of a pupil: from blurred images to sharp ones, from several starts, and then the terms of
the instrument that the data show."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, Rng, ratio
from .._base.status import Status
from .._model.parameters import BACKGROUND, GAIN, Found
from .._model.problem import Problem
from .._model.spec import ModelSpec
from .._model.spikes import without_hits
from .._model.wavefront import BLUR, LEVEL, Fitted, Modes, Wavefront
from .._verdict.wavefront import Modal, dispersion, unexplained
from ..methods._base import Method, Runner, State
from ..operators._aperture import noll
from ..operators._fourier import aperture_of
from .fitting import Fit

_HAZES: tuple[float, ...] = (4.0, 2.0, 1.0, 0.5)  # in wavelengths over twice the aperture
_SEARCHED_FRAMES = 3
_LEAST_STARTS, _MOST_STARTS = 4, 16
_SAME_PUPIL = 0.25  # radians rms


@dataclass(kw_only=True)
class _DampedState(State):
    at: Fitted
    damping: float = 1e-3

    @property
    def merit(self) -> Array:
        return np.array([self.at.deviance])


def _normal_equations(at: Fitted, directions: Array) -> tuple[Array, Array]:
    flat, pushed = directions.reshape(len(directions), -1), directions.swapaxes(0, 1) @ at.curvature
    return pushed.swapaxes(0, 1).reshape(flat.shape) @ flat.T, flat @ at.gradient.ravel()


@dataclass(frozen=True)
class _LevenbergMarquardt(Method):
    directions: Array
    trifle: float  # of the deviance
    name = "zernike"

    def _init(self, problem: Any, z: Array, rng: Rng) -> _DampedState:
        at = problem.fitted(z)
        return _DampedState(z=z, residual=np.array([at.residual]), at=at)

    def _step(self, problem: Any, state: _DampedState, rng: Rng) -> None:
        curvature, gradient = _normal_equations(state.at, self.directions)
        sizes = np.diag(np.diag(curvature) + 1e-9 * np.diag(curvature).mean() + 1e-300)
        for _ in range(8):
            step = np.linalg.solve(curvature + state.damping * sizes, gradient)
            z = state.z - step @ self.directions.reshape(len(step), -1)
            if (at := problem.fitted(z, False)).deviance < state.at.deviance:
                state.stationary = state.at.deviance - at.deviance < self.trifle * at.deviance
                state.z, state.residual, state.damping = z, np.array([at.residual]), state.damping / 5
                state.at = at if state.stationary else problem.fitted(z)
                return
            state.damping = max(8 * state.damping, 1e-3)
        state.stationary = True


class WavefrontSearch:
    def __init__(self, runner: Runner, problem: Problem, spec: ModelSpec, terms: int) -> None:
        operator: Any = problem.map.operator
        if spec.finds_outliers:  # no image is sharper than that of a perfect lens
            next_to_peak = np.sinc(1.7 * min(aperture_of(operator).radius, 0.5)) ** 2
            problem = without_hits(problem, 1 / next_to_peak)
        self._runner, self._plain, self._spec = runner, problem, spec
        self._lit = np.flatnonzero(problem.exposure_totals()[0])
        self._modes = modes = Modes(aperture_of(operator), operator.masks, terms, self._lit)
        whole = Wavefront.of(problem, modes)
        present = whole.present & (whole.counts < problem.normalised_amplitude(spec.ceiling) ** 2)
        self._whole = replace(whole, present=present, counts=whole.counts * present, good=present.sum()[None])
        automatic = modes.groups if spec.finds_parameters else ("focus", "apodisation", "modulus")
        self._needed = ("pupil", *spec.names)
        self._optional = tuple(
            name
            for name, group in modes.groups.items()
            if len(group) and name in {*automatic} - {*self._needed}
        )

    def _descend(
        self, problem: Wavefront, z: Array, names: tuple[str, ...], trifle: float, limit: int
    ) -> Array:
        method = _LevenbergMarquardt(self._modes.directions(names), trifle)
        return self._runner.descend(method, problem, z, limit).z

    def _flat(self) -> tuple[Wavefront, Array]:
        """The problem of the search, and a perfect lens that puts the light where it is."""
        whole, modes = self._whole, self._modes
        values, rows = whole.counts[whole.present], np.zeros((modes.frames, modes.width))
        level = min(np.quantile(values, 0.2), 0.999 * values.mean())
        level *= "background" in self._needed + self._optional
        light = max(values.mean() - level, 1e-6)
        excess = np.sum((whole.counts - level) * whole.present, axis=0)
        excess = np.fft.ifftshift(excess) if whole.map.centered else excess
        for place, profile in ((1, excess.sum(axis=0)), (2, excess.sum(axis=1))):
            shift = -np.angle(np.fft.fft(profile)[1]) * len(profile) / (2 * np.pi)
            rows[:, place] = np.pi * modes.aperture.radius * shift
        rows[:, modes.flux] = np.log(light * excess.size * modes.frames / np.sum(abs(modes.masks) ** 2)) / 2
        rows[:, LEVEL] = level
        some = np.unique(np.linspace(0, len(self._lit) - 1, _SEARCHED_FRAMES + 2)[1:-1].round().astype(int))
        chosen = self._lit if len(self._lit) <= _SEARCHED_FRAMES else self._lit[some]
        width = 0.3 * light + 2 * (level - np.quantile(values, 0.05)).clip(0)
        return replace(whole, chosen=chosen, offset=width - level, floor=width / 2), rows

    def _twin(self, rows: Array) -> Array:
        """What gives the same image halfway between the planes, so that only their distance tells."""
        modes, lens, twin = self._modes, self._modes.aperture, rows.copy()
        if modes.focus is not None and lens.distances is not None:
            defocus = lens.distances[self._lit].mean() * modes.focus
        else:
            masks: Any = self._whole.map.operator
            known = [lens.coefficients(masks.masks[k][lens.lit], modes.terms) for k in self._lit[[0, -1]]]
            defocus = np.pad(np.mean(known, axis=0), (0, modes.flux - modes.terms))
        even = [j > 0 and (j >= modes.terms or noll(j + 1)[0] % 2 == 0) for j in range(modes.flux)]
        twin[:, : modes.flux] -= 2 * (rows[:, : modes.flux].mean(axis=0) + defocus) * even
        twin[:, modes.flux + 1 : modes.flux + 3] *= -1
        return twin

    def _from_afar(self, search: Wavefront, rows: Array, hazes: tuple[float, ...]) -> tuple[float, Array]:
        names = tuple(
            each for each in self._needed + self._optional if each in ("pupil", "background", "gain")
        )
        z = rows.reshape(1, -1)
        for haze in hazes:
            z = self._descend(
                replace(search, haze=haze / (2 * self._modes.aperture.radius)), z, names, 0.02, 15
            )
        names += tuple(each for each in self._optional if each in ("apodisation", "blur"))
        z = self._descend(search, z, names, 0.005, 15)
        return search.fitted(z, False).deviance, search.rows(z)

    def _apart(self, one: Array, other: Array) -> float:
        return float(np.linalg.norm((one - other)[:, 3 : self._modes.flux].mean(axis=0)))

    def _search(self, given: Array | None) -> tuple[Array, bool]:
        """The best rows, and whether anything confirms them."""
        (search, flat), modes, rng = self._flat(), self._modes, self._runner.rng
        start, hazes = flat.copy(), _HAZES[1:]
        if (
            given is not None
            and (values := modes.aperture.values(given.reshape(modes.aperture.lit.shape))).any()
        ):
            start[:, 1 : modes.terms], hazes = modes.aperture.coefficients(values, modes.terms)[1:], ()
        least, best = self._from_afar(search, start, hazes)
        fresh, count = [best], min(modes.terms, 15) - 3
        while unexplained(search, best, 1) > thresholds.CLOSE_PUPIL and not self._runner.halted():
            votes = sum(self._apart(best, rows) < _SAME_PUPIL for rows in fresh)
            hopeful = unexplained(search, best, -2) < thresholds.LARGEST_PUPIL_MISFIT
            enough = len(fresh) >= _LEAST_STARTS and votes >= (2 if hopeful else _LEAST_STARTS)
            if enough or len(fresh) == _MOST_STARTS:
                return best, votes > 1
            start, near = flat.copy(), best.copy()
            start[:, 3 : 3 + count] = rng.standard_normal(count) * rng.uniform(0.5, 3) / count**0.5
            # A false minimum is often the twin, or right but for a lobe of light in the wrong place.
            near[:, 3 : modes.terms] += rng.standard_normal(modes.terms - 3) / modes.terms**0.5
            if len(fresh) % 3 == 1:
                near[:, : modes.terms] = self._twin(best)[:, : modes.terms]
            found = [self._from_afar(search, start, _HAZES), self._from_afar(search, near, _HAZES[1:])]
            fresh.append(found[0][1])
            least, best = min([(least, best), *found], key=lambda each: each[0])
        return best, True

    def _with_noise(self, z: Array) -> Wavefront:
        """With the variance of the dark pixels, in units of its growth with the light."""
        whole = self._whole
        level, predicted = whole.rows(z)[0, LEVEL], whole.predicted(z)[whole.present]
        light, squares = predicted - level, (predicted - whole.counts[whole.present]) ** 2
        dark = light <= np.quantile(light, 0.3)
        width = mean = max(float(light.mean()), 1e-12)
        for _ in range(4):
            quantum = np.mean((squares / (light.clip(0) + width))[light >= min(mean, light.max())])
            noise = ratio(squares[dark].mean(), quantum) - light[dark].mean()
            width = float(np.clip(noise, 0.02 * mean, 100 * mean))
        return replace(whole, offset=width - level, floor=width / 2, exact=True)

    def _covariance(self, problem: Wavefront, z: Array, names: tuple[str, ...]) -> Array:
        curvature = _normal_equations(problem.fitted(z), self._modes.directions(names))[0]
        sizes = np.sqrt(np.diag(curvature) + 1e-12 * np.diag(curvature).mean() + 1e-300)
        scaled = curvature / np.outer(sizes, sizes) + max(30 * problem.eps, 1e-10) * np.eye(len(sizes))
        return np.linalg.inv(scaled) / np.outer(sizes, sizes) * dispersion(problem, z)

    def _refined(self, rows: Array) -> tuple[Wavefront, Array, tuple[str, ...]]:
        """With all terms free, and then without those that noise could have made."""
        names, z = self._needed + self._optional, rows.reshape(1, -1)
        z = self._descend(replace(self._with_noise(z), exact=False), z, names, 1e-3, 30)
        problem = self._with_noise(z)
        z = self._descend(problem, z, names, 0.5 / problem.good[0], 30)
        directions = self._modes.directions(names).reshape(-1, z.size)
        values = np.linalg.lstsq(directions.T, z[0])[0]
        covariance = self._covariance(problem, z, names)
        owners = np.repeat(names, [len(self._modes.groups[name]) for name in names])
        kept = list(names)

        def evidence(name: str) -> float:
            own = owners == name
            if name == "blur" and values[own] < 0:
                return 0
            if abs(values[own]).max() < 100 * problem.tol:
                return 0
            squares = values[own] @ np.linalg.solve(covariance[np.ix_(own, own)], values[own])
            return float(squares / (2 * own.sum() + thresholds.CLEAR_LEAD))

        while optional := [name for name in kept if name in self._optional]:
            if evidence(weakest := min(optional, key=evidence)) > 1:
                break
            own = owners == weakest
            pull = np.linalg.solve(covariance[np.ix_(own, own)], covariance[own]).T
            values, covariance = values - pull @ values[own], covariance - pull @ covariance[own]
            values[own] = 0
            kept.remove(weakest)
        if len(kept) < len(names) and not self._runner.halted():
            z = self._descend(problem, (values @ directions)[None], tuple(kept), 0.5 / problem.good[0], 30)
            return problem, z, tuple(kept)
        return problem, z, names

    def _has_twin(self, problem: Wavefront, z: Array, names: tuple[str, ...]) -> bool:
        rows, least = problem.rows(z), problem.fitted(z, False).deviance
        twin = self._twin(rows).reshape(1, -1)
        if problem.fitted(twin, False).deviance > 2 * least + 0.1 * np.sum(problem.counts - rows[0, LEVEL]):
            return False
        held = tuple(name for name in names if name != "distances")  # or the planes would change places
        method = _LevenbergMarquardt(self._modes.directions(held), 0.5 / problem.good[0])
        twin = self._runner.out_of_sight().descend(method, problem, twin, 20).z
        # What a wrong model leaves could have favoured either.
        structure = 4 * unexplained(problem, z) ** 2 * np.sum(problem.counts - rows[0, LEVEL])
        margin = thresholds.CLEAR_LEAD * dispersion(problem, z) + 0.1 * structure + 1e-6 * problem.good[0]
        as_good = problem.fitted(twin, False).deviance < least + margin
        return bool(as_good and self._apart(rows, problem.rows(twin)) > _SAME_PUPIL / 2)

    def _stretch(self, rows: Array) -> float:
        """The factor between the planes' fitted and given distances from each other."""
        given, focus = self._modes.aperture.distances, self._modes.focus
        if given is None or focus is None:
            return 1.0
        apart = given[self._lit] - given[self._lit].mean()
        return 1 + float(ratio(apart @ rows[self._lit, 3] / focus[3], apart @ apart))

    def run(self, given: Array | None) -> Fit:
        rows, confirmed = self._search(given)
        problem, z, names = self._refined(rows)
        residual, modes = problem.fitted(z, False).residual, self._modes
        noise = np.diag(self._covariance(problem, z, names))[2 : modes.terms - 1].sum() ** 0.5
        aberration = float(np.linalg.norm(problem.rows(z).mean(axis=0)[4 : modes.terms]))
        twin, stretch = self._has_twin(problem, z, names), self._stretch(problem.rows(z))
        evidence = Modal(unexplained(problem, z), float(noise), twin, stretch)
        fit = Fit.of(self._reported(problem.rows(z), names), problem.signals_in(z), np.array([residual]))
        if not fit.exact[0]:
            confirmed |= unexplained(problem, z, 1) < thresholds.CLOSE_PUPIL
            fit.outcome.status[0] = self._runner.halt_status() or (
                Status.FITTED if confirmed else Status.STATIONARY
            )
        return replace(fit, evidence=evidence, choice=aberration)

    def _reported(self, rows: Array, names: tuple[str, ...]) -> Problem:
        modes, lens, own = self._modes, self._modes.aperture, rows - rows.mean(axis=0)
        model: dict[str, Any] = {"level": rows[:1, LEVEL]}
        fitted: list[Any] = [BACKGROUND] * ("background" in names)
        if "gain" in names:
            model["gain"] = np.exp(2 * own[:, modes.flux])
            fitted.append(GAIN)
        if "blur" in names:
            width = max(rows[0, BLUR], 0) ** 0.5
            fitted.append(Found("blur", width, f"a blur of {width:.2g} pixels rms"))
        if "distances" in names and modes.focus is not None:
            errors = own[:, 3] / modes.focus[3]
            own[:, : modes.flux] -= np.outer(errors, modes.focus)
            words = f"the planes' distances (up to {abs(errors).max():.2g} from those given)"
            fitted.append(Found("distances", lens.distances + errors, words))
        if "shifts" in names:
            shifts = own[:, [2, 1]] / (np.pi * lens.radius)
            fitted.append(Found("shifts", shifts, f"their shifts (up to {abs(shifts).max():.2g} pixels)"))
        return self._plain.with_model(**model, fitted=tuple(fitted))
