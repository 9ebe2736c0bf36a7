"""
Holograms at several distances
==============================

Three transparent cells are recorded at four distances, with no lens. In one frame the stage has slipped by a
pixel, which the solver is not told.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

rows, columns = np.indices((64, 64))
phase = np.zeros((64, 64))
for row, column, radius in [(22, 20, 9), (26, 43, 6), (45, 33, 8)]:
    squared_distance = (rows - row) ** 2 + (columns - column) ** 2
    phase += 1.5 * np.exp(-((squared_distance / radius**2) ** 2))
sample = np.exp(1j * phase)

planes = phaseless.operators.MultiPlane.angular_spectrum(
    (64, 64), distances=[20, 50, 90, 140], wavelength=0.5, pixel_size=1.0
)
rng = np.random.default_rng(0)
counts = rng.poisson(5000 * abs(planes.forward(sample)) ** 2)
counts[2] = np.roll(counts[2], 1, axis=0)

# %%
# The shifts are fitted beside the field, since the data call for them.

result = phaseless.solve(planes, counts, intensity=True, seed=0)
assert result.success, result.message
print("shift of each frame, in pixels:")
print(result.model.shifts.round(2))

found = phaseless.align(result.x, sample, axis=None)
figure, axes = plt.subplots(1, 3, figsize=(9.5, 3), layout="constrained")
axes[0].imshow(counts[0], cmap="gray")
axes[0].set_title("The nearest frame")
axes[1].imshow(counts[3], cmap="gray")
axes[1].set_title("The farthest frame")
figure.colorbar(axes[2].imshow(np.angle(found)), label="radians")
axes[2].set_title("The sample's phase")
plt.show()
