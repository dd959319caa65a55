"""The shapes that the tests share. Another size, space or algorithm costs seconds of compiling."""

import jax.numpy as jnp

import moeahv_jax as mo

SQUARE, NSGA2, SEEDS = mo.Real([0, 0], 1), mo.nsga2(10), [0, 1]


class Toy(mo.Algorithm):
    """Random search, in which each place has its own weights. It compiles in no time.

    It serves where no program could be shared: in compiled loops, and where compiling is counted.
    """

    pop_size: int = 10
    handles_constraints = True
    needs_checks = plain_jax = False

    def propose(self, key, state):
        return state.space.sample(key, self.pop_size)

    def survive(self, key, state, everyone):
        n, rows = self.pop_size, jnp.arange(self.pop_size)
        gain = everyone.f[:n] - everyone.f[n:]
        # Whole weights and a comparison leave no sum for a compiler to round in its own way.
        better = gain[:, 0] * (rows + 1) > gain[:, -1] * (rows - n)
        old, new = everyone.violation[:n], everyone.violation[n:]
        return rows + n * jnp.where(new == old, better, new < old), ()
