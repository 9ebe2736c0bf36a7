"""
One mask and a prior
====================

One pattern gives 4096 magnitudes, and a complex image of that size has 8192 real unknowns. The data alone
cannot determine it. They can once the image is known to be piecewise smooth.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

axis = np.linspace(-1, 1, 64)
across, down = np.meshgrid(axis, axis)
disc = np.hypot(across + 0.2, down + 0.1) < 0.5
bar = (abs(across - 0.3) < 0.5) & (abs(down - 0.45) < 0.2)
amplitude = 0.8 + 0.1 * across - 0.4 * disc
phase = 0.3 * down + 1.2 * bar - 0.7 * disc
image = amplitude * np.exp(1j * phase)

rng = np.random.default_rng(0)
mask = rng.choice([1, 1j, -1, -1j], size=(1, 64, 64))
camera = phaseless.operators.CodedDiffraction(mask)
y = abs(camera.forward(image))

# %%
# Both solves fit the data. The verdict tells which one to trust.

plain = phaseless.solve(camera, y, seed=0)
result = phaseless.solve(camera, y, prior="tv", seed=0)
assert result.success, result.message
assert not plain.success

error = phaseless.relative_error(result.x, image, axis=None)
print(f"with the prior, the true error is {error:.3f}")

columns = {
    "The image": image,
    f"No prior: {plain.status}": phaseless.align(plain.x, image, axis=None),
    f'prior="tv": {result.status}': phaseless.align(result.x, image, axis=None),
}
figure, axes = plt.subplots(2, 3, figsize=(7.5, 5), sharex=True, sharey=True, layout="constrained")
for column, (title, field) in enumerate(columns.items()):
    axes[0, column].set_title(title)
    axes[0, column].imshow(abs(field), cmap="gray", vmin=0, vmax=1)
    axes[1, column].imshow(np.angle(field), cmap="twilight", vmin=-np.pi, vmax=np.pi)
axes[0, 0].set_ylabel("Amplitude")
axes[1, 0].set_ylabel("Phase")
plt.show()
