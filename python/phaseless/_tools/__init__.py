"""Tools around a solve: tiles, ring correlation, grids of LEDs and a pupil's Zernike coefficients."""
