"""Dominance, hypervolume and distance indicators."""
