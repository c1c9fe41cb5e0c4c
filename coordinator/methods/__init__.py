"""The master's half of each method."""
