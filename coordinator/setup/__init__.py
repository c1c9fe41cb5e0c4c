"""Merges the declarations, and chooses the start and the scaling."""
