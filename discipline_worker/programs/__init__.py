"""Programs that nobody may change, as disciplines."""
