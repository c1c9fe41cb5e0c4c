"""Solves with the couplings eliminated, and differences only along their tangents."""
