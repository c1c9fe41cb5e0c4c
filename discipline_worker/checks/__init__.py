"""What `coopt check` finds out about one discipline, near its starting point."""
