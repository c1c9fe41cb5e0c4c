"""Disciplines from the models of other frameworks."""
