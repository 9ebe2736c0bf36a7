"""Work around many solves: comparisons, simulation, tiles, ring correlation and the paper's experiments."""
