"""A worker's half of an iteration: derivatives, its own KKT system, and trial points."""
