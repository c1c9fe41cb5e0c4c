"""The master's half of the derivatives of an optimum."""
