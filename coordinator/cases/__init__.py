"""A case: one problem, changed from outside, with a task and a start."""
