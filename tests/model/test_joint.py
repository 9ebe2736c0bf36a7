"""Every fitted parameter's gradient against finite differences of the objective."""

import numpy as np
import pytest

from bench.problems import normal, phases, with_noise
from phaseless._base.ranks import Ranks
from phaseless._model.constraints import Constraints
from phaseless._model.geometry import Geometry
from phaseless._model.inputs import prepare
from phaseless._model.joint import Joint
from phaseless._model.modulator import Response
from phaseless._model.noise import AMPLITUDE_NOISE, CAUCHY_NOISE, READ_NOISE, SHOT_NOISE
from phaseless._model.parameters import BACKGROUND, FRAME_BACKGROUND, GAIN, PIXEL_BACKGROUND
from phaseless._model.problem import Problem
from phaseless._model.readout_terms import BLUR, GAMMA
from phaseless.operators import CodedDiffraction


def problem_of(A, y, rng, backend):
    mask = rng.random(y.shape) > 0.1
    settings = {"field": None, "intensity": False, "backend": backend, "threads": 1}
    linear_map, data = prepare(A, y, Ranks(), mask=mask, **settings)
    geometry = Geometry(linear_map, 0.7, Constraints())
    return Problem.normalised(geometry, data.for_solving(slice(None), linear_map), 0, 1e-10)


@pytest.mark.parametrize("backend", ["auto", "numba"])
@pytest.mark.parametrize(
    "noise", [AMPLITUDE_NOISE, SHOT_NOISE, READ_NOISE, CAUCHY_NOISE], ids=lambda each: each.name
)
@pytest.mark.parametrize("kind", ["own", "shared", "frames", "gamma", "blurred frames"])
def test_the_joint_gradient(kind, noise, backend):
    rng = np.random.default_rng(0)
    if "frames" in kind:
        A = CodedDiffraction(phases(rng, (5, 4, 6)))
        y = abs(A.forward(normal(rng, (4, 6))))
    else:
        A = phases(rng, (40, 5))
        y = abs(A @ normal(rng, (5, 3)))
    problem = problem_of(A, with_noise(rng, y, 0.1), rng, backend)
    parameters = {
        "own": lambda: (BACKGROUND,),
        "shared": lambda: (BACKGROUND, GAIN, Response.of(problem.map, referenced=False)),
        "frames": lambda: (BACKGROUND, GAIN, FRAME_BACKGROUND, PIXEL_BACKGROUND),
        "gamma": lambda: (GAMMA, GAIN, Response.of(problem.map, referenced=False)),
        "blurred frames": lambda: (BLUR, GAMMA, GAIN, PIXEL_BACKGROUND),
    }[kind]()
    for term in {BLUR, GAMMA}.intersection(parameters):
        problem = term.write(problem, np.full((1, 1), 0.3))
    each = np.ones(problem.signals)
    problem = problem.with_model(noise=noise, width=0.4 * each, level=0.5 * each, shift=0.1 * each)
    z = normal(rng, (problem.signals, problem.map.n)) / problem.map.n**0.5
    joint = Joint.of(problem, parameters, z, 0.1 * each)
    start = joint.pack(z)
    at, direction = start + 1e-3 * rng.standard_normal(start.shape), rng.standard_normal(start.shape)
    for chosen in np.array_split(np.arange(start.shape[1]), 12):  # so that no part hides behind another
        step = np.zeros_like(at)
        step[:, chosen] = 1e-6 * direction[:, chosen]
        change = joint.objective(at + step).value - joint.objective(at - step).value
        np.testing.assert_allclose(np.vecdot(joint.objective(at).gradient, 2 * step), change, 1e-5, 1e-14)
