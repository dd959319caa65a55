"""Checks, pytrees, random bits, progress and other helpers, which know nothing of the rest."""
