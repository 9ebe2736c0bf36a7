"""
Fourier ptychography
====================

A microscope with a small aperture takes one frame for each of 49 LEDs. No single frame resolves the middle of
the star. Together they give a finer image, and its phase.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

leds = phaseless.scans.led_grid(7, pitch=4, height=70)
microscope = phaseless.operators.FourierPtychography(
    (32, 32), leds, wavelength=0.5, pixel_size=1.25, numerical_aperture=0.1
)

side = microscope.input_shape[0]
rows, columns = np.indices((side, side)) - side / 2
star = (np.cos(16 * np.arctan2(rows, columns)) > 0) & (np.hypot(rows, columns) < 0.42 * side)
sample = (1 - 0.5 * star) * np.exp(0.7j * star)

rng = np.random.default_rng(0)
frames = rng.poisson(5000 * abs(microscope.forward(sample)) ** 2)

# %%
# The operator was given no pupil, so one is fitted, as are the errors of the LED array.

result = phaseless.solve(microscope, frames, intensity=True, seed=0)
assert result.success, result.message
print(result.message)

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
axes[0].imshow(frames[24], cmap="gray")
axes[0].set_title("The frame of the middle LED")
axes[1].imshow(abs(result.x), cmap="gray")
axes[1].set_title("Amplitude")
axes[2].imshow(np.angle(result.x), cmap="gray")
axes[2].set_title("Phase")
plt.show()
