"""From the arguments of `solve` to its result."""
