"""What is fitted to what: the measurements, their units, the constraints and the objective."""
