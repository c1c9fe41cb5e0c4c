"""Turns the last iterate into a result's fields and words."""
