"""The random hash under Dieharder's tests. It rewrites a table in the manual.

    python -m benchmarks.randomness

It needs the `dieharder` command. JAX's Threefry shows what a good generator scores, and two parts
of the hash show what these tests can detect.
"""

import contextlib
import itertools
import re
import subprocess
from collections import Counter
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measuring import publish
from moeahv_jax._backend import random

# The Diehard and STS tests that Dieharder rates as good, but for the slow rank of 32 x 32 bits.
TESTS = (0, 1, 3, 4, 8, 9, 10, 11, 12, 13, 15, 16, 100, 101, 102)
BLOCK, KEY = 1 << 20, jax.random.key(0)

# From its number, a block of the stream.
Blocks = Callable[[jax.Array], jax.Array]


def _counters(block: jax.Array, each: int = 1) -> jax.Array:
    return block * (BLOCK // each) + jnp.arange(BLOCK // each, dtype=jnp.uint32)


def _step(key: jax.Array, step: jax.Array) -> jax.Array:
    """Short draws from the streams of one step, split twice as a run's operators do."""
    parts = random.split(random.derive(key, step), 4)
    return jnp.stack([random.bits(own, 8) for part in parts for own in random.split(part)])


STREAMS: dict[str, Blocks] = {
    "One long draw": lambda k: random.derive(KEY, _counters(k)).high,
    "Short draws of each step of a run": lambda k: jax.vmap(_step, (None, 0))(
        KEY, _counters(k, 64)
    ),
    "The first word of seeds 0, 1, 2, ...": lambda k: jax.vmap(
        lambda seed: _step(jax.random.key(seed), jnp.uint32(0))[0, 0]
    )(_counters(k)),
    "Control: JAX's Threefry": lambda k: jax.random.bits(jax.random.fold_in(KEY, k), BLOCK),
    "Control: one mixing step of a counter": lambda k: random._mix(_counters(k)),
    "Control: the multiplied counter, unmixed": lambda k: _counters(k) * random._GOLDEN,
}


def verdicts(blocks: Blocks, test: int) -> list[str]:
    command = ["dieharder", "-g", "200", "-d", str(test)]
    with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        with contextlib.suppress(BrokenPipeError):  # It ends when it has read enough.
            for number in itertools.count():
                child.stdin.write(np.asarray(blocks(np.uint32(number))).tobytes())
        return re.findall("PASSED|WEAK|FAILED", child.stdout.read().decode())


if __name__ == "__main__":
    listing = subprocess.run(["dieharder", "-l"], capture_output=True, text=True).stdout
    version = re.search(r"version (\S+)", listing)[1]
    rows = [[f"Stream, under Dieharder {version}", "Passed", "Weak", "Failed"]]
    for label, stream in STREAMS.items():
        compiled = jax.jit(stream)
        found = Counter(verdict for test in TESTS for verdict in verdicts(compiled, test))
        rows.append([label, *(str(found[name.upper()]) for name in rows[0][1:])])
    publish("randomness", rows)
