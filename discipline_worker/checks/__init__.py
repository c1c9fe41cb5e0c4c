"""The tests that `coopt check` runs on one discipline, near its starting point."""
