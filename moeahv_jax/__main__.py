"""`python -m moeahv_jax` is the `moeahv` command."""

import sys

from moeahv_jax.cli import main

sys.exit(main())
