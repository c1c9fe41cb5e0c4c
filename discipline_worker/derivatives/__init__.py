"""Calls of a user's own function, and derivatives that need no tracing."""
