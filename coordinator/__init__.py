"""The master's half of each method, and the registry of workers. Internal."""
