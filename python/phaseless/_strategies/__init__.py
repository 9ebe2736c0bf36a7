"""The searches for a fit, and the choice of its model."""
