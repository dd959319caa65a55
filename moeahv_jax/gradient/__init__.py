"""Optimisation of a whole set by derivatives of its hypervolume."""
