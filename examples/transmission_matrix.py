"""
Focusing through a diffuser
===========================

A modulator with 64 segments sends 512 random phase patterns through a diffuser. The camera has 16 x 16
pixels, shot noise, a dark level of 100 counts and 12 bits. Its frames give the transmission matrix, and the
matrix gives the pattern that focuses the light.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

rng = np.random.default_rng(0)
segments, pixels = 64, 16 * 16
diffuser = rng.standard_normal((segments, pixels)) + 1j * rng.standard_normal((segments, pixels))
patterns = np.exp(2j * np.pi * rng.random((512, segments)))
frames = rng.poisson(5 * abs(patterns @ diffuser) ** 2) + 100
frames = np.minimum(frames, 4095)

# %%
# Each pixel is a problem of its own, and one call solves them all. Column k of x leads from the segments to
# pixel k.

result = phaseless.solve(patterns, frames, intensity=True, saturation=4095, seed=0)
assert result.success.all(), result.message
print(result.message)

# %%
# To focus on a pixel, give every segment the phase that cancels that of its path.

target = 6 * 16 + 9
focusing = np.exp(-1j * np.angle(result.x[:, target]))
speckle = abs(patterns[0] @ diffuser) ** 2
focus = abs(focusing @ diffuser) ** 2

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
figure.colorbar(left.imshow(speckle.reshape(16, 16) / speckle.mean()))
left.set_title("A random pattern")
figure.colorbar(right.imshow(focus.reshape(16, 16) / speckle.mean()), label="Over the mean speckle")
right.set_title("The focusing pattern")
plt.show()
