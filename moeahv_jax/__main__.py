"""`python -m moeahv_jax` is the `moeahv` command."""

import sys

from moeahv_jax.cli import command

sys.exit(command())
