"""Tools around scans: tiles, ring correlation and grids of LEDs."""
