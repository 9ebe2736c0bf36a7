"""
Ptychography with an unknown probe
==================================

A defocused beam is scanned over a star, and a far-field pattern is recorded at each of 121 positions. The
solver gets the patterns and the positions, and finds the probe beside the object.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless
from phaseless.operators import Ptychography

rows, columns = np.indices((76, 76)) - 38
spokes = np.cos(9 * np.arctan2(rows, columns)) > 0
sample = (1 - 0.3 * spokes) * np.exp(0.8j * spokes)

frequency = np.fft.fftfreq(32)
squared_frequency = frequency[:, None] ** 2 + frequency[None, :] ** 2
lens = (squared_frequency < 0.25**2) * np.exp(100j * squared_frequency)
probe = np.fft.fftshift(np.fft.ifft2(lens, norm="ortho"))

# A little jitter keeps the raster's period out of the image.
rng = np.random.default_rng(0)
raster = [(row, column) for row in range(0, 44, 4) for column in range(0, 44, 4)]
positions = np.array(raster) + 2 * rng.random((121, 2))

instrument = Ptychography(probe, positions, sample.shape, centered=True)
frames = rng.poisson(1000 * abs(instrument.forward(sample)) ** 2)

# %%
# A blind operator knows only the shape of a frame and the positions.

scan = Ptychography.blind((32, 32), positions, centered=True)
result = phaseless.solve(scan, frames, intensity=True, seed=0)
assert result.success, result.message
print(result.message)

figure = plt.figure(figsize=(10, 3.4), layout="constrained")
phaseless.plots.scan(result, figure=figure)
plt.show()
