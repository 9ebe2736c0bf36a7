"""
Coded diffraction
=================

A complex image is seen in the far field through six random phase masks. The camera counts photons, and one
pixel in a hundred is dead.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

rng = np.random.default_rng(0)
axis = np.linspace(-1, 1, 128)
across, down = np.meshgrid(axis, axis)
spokes = (np.cos(12 * np.arctan2(down, across)) > 0) & (np.hypot(across, down) < 0.9)
bump = np.exp(-4 * ((across - 0.3) ** 2 + down**2))
image = 20 * (0.5 + 0.5 * spokes) * np.exp(2.5j * bump)

masks = rng.choice([1, 1j, -1, -1j], size=(6, 128, 128))
camera = phaseless.operators.CodedDiffraction(masks)
counts = rng.poisson(abs(camera.forward(image)) ** 2)
alive = rng.random((128, 128)) > 0.01
counts[:, ~alive] = 0

# %%
# The mask tells which pixels to believe. The error bar needs no knowledge of the true image.

result = phaseless.solve(camera, counts, intensity=True, mask=alive, seed=0)
assert result.success, result.message

error = phaseless.relative_error(result.x, image, axis=None)
print(f"error bar {result.error:.3f}, true error {error:.3f}")

found = phaseless.align(result.x, image, axis=None)
figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
axes[0].imshow(counts[0], cmap="gray")
axes[0].set_title("One of six patterns")
axes[1].imshow(abs(found), cmap="gray")
axes[1].set_title("Amplitude")
axes[2].imshow(np.angle(found), cmap="gray")
axes[2].set_title("Phase")
plt.show()
