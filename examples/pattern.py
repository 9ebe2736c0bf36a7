"""
One diffraction pattern
=======================

A flake with a hole is seen in one far-field pattern, whose centre is behind a beamstop.
Its support is not given.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

rows, columns = np.indices((48, 48)) - 24
triangle = (rows > -8) & (columns > -7) & (2 * rows + 3 * columns < 12)
hole = np.hypot(rows + 2, columns + 1) <= 2
flake = (triangle & ~hole) * np.exp(0.01j * rows**2)

detector = phaseless.operators.OversampledFourier((48, 48), (48, 48), centered=True)
rng = np.random.default_rng(0)
counts = rng.poisson(3000 * abs(detector.forward(flake)) ** 2)

# %%
# The flake may come out as its conjugate mirror image, which casts the same pattern.

beside_beamstop = np.hypot(rows, columns) > 1.5
result = phaseless.solve(detector, counts, intensity=True, mask=beside_beamstop, prior="compact", seed=0)
assert result.success, result.message
print(f"{result.model.support.sum()} pixels, uncertain by {result.error:.0%}")

figure = plt.figure(figsize=(10, 3), layout="constrained")
phaseless.plots.pattern(result, figure=figure)
plt.show()
