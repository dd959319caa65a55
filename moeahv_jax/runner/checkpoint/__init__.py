"""Saving the state of a call, and going on from it."""
