"""Quasi-Newton estimates of Hessians, for disciplines that give none."""
