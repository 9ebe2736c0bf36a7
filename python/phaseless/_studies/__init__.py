"""Work around many solves: comparisons, simulation and the paper's experiments."""
