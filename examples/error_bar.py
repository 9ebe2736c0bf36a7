"""
Testing the error bar
=====================

With real data the true signal is unknown, and ``result.error`` has to stand in for the error. A simulation
can compare the two. Here the camera has shot noise, a dark level and a few cosmic rays, and the solver is
told of none of them.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

rng = np.random.default_rng(0)
bars, errors = [], []
for photons in np.geomspace(100, 100_000, 12):
    A, x, y = phaseless.gaussian_problem(n=48, m=480, seed=rng)
    x = x * np.sqrt(photons / np.mean(y**2))
    counts = rng.poisson(abs(A @ x) ** 2) + 100.0
    counts[rng.choice(480, size=4)] += 100 * photons

    result = phaseless.solve(A, counts, intensity=True, seed=0)
    assert result.success, result.message
    bars.append(result.error)
    errors.append(phaseless.relative_error(result.x, x))

figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
axes.loglog(errors, bars, "o", label="one solve")
axes.loglog([0.001, 0.1], [0.001, 0.1], color="gray", label="equal")
axes.set_xlabel("True relative error")
axes.set_ylabel("result.error")
axes.legend()
plt.show()
