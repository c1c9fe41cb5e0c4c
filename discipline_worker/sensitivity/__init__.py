"""The worker's half of the derivatives of an optimum."""
