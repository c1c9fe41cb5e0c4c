"""`coopt check`: what is wrong with a problem, before a long run finds out."""
