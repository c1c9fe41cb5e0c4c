"""The coordinator's half of an iteration: the step, its acceptance, and the loop."""
