"""
A lens's aberrations
====================

A bead is imaged a micrometre before and behind the focus, through an objective with astigmatism and coma. The
two images give the aberrations as Zernike coefficients.
"""

import matplotlib.pyplot as plt
import numpy as np

import phaseless

wavelength, pixel_size, aperture = 0.52, 0.13, 0.85  # lengths in micrometres
bead = phaseless.operators.CodedDiffraction.defocus(
    (64, 64), [-1, 1], wavelength, pixel_size, aperture, centered=True
)

axis = np.fft.fftfreq(64, pixel_size) * wavelength / aperture  # 1 at the pupil's edge
u, v = np.meshgrid(axis, axis)
astigmatism = np.sqrt(6) * (u**2 - v**2)  # Noll's term 6
coma = np.sqrt(8) * (3 * (u**2 + v**2) - 2) * u  # Noll's term 8
pupil = 12 * np.exp(1j * (0.8 * astigmatism - 0.4 * coma))

rng = np.random.default_rng(0)
counts = rng.poisson(abs(bead.forward(pupil)) ** 2 + 5)

# %%
# The prior describes the phase by 15 terms. Entry j - 1 of the coefficients is Noll's term j.

result = phaseless.solve(bead, counts, intensity=True, prior=phaseless.priors.Zernike(terms=15), seed=0)
assert result.success, result.message

coefficients = phaseless.zernikes(result.x, bead, terms=15)
print(f"astigmatism {coefficients[5]:.2f}, coma {coefficients[7]:.2f} radians rms")

figure = plt.figure(figsize=(10, 3), layout="constrained")
phaseless.plots.pupil(result, bead, figure=figure)
plt.show()
