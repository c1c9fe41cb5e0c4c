"""Turns the last iterate into a result's fields, message and summary."""
