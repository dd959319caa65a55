"""Loops, random bits, pytrees and argument checks that every layer builds on."""
