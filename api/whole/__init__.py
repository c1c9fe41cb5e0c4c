"""Whole models: reading one, finding its blocks, and putting the answer back."""
