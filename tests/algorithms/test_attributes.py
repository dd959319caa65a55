"""The class attributes by which an algorithm turns the library's defaults off."""

import jax
import jax.numpy as jnp
import pytest

import moeahv_jax as mo


class Outside(mo.Algorithm):
    """It proposes candidates that show its number of variables and its kind of key."""

    def propose(self, key, state):
        return state.x * 0 + state.space.n_var - 0.25 * (not isinstance(key, jax.Array))

    def survive(self, key, state, everyone):
        return jnp.arange(2 * self.pop_size) >= self.pop_size, state.memory


def outside(**attributes):
    return type("Changed", (Outside,), attributes)(2)


@pytest.mark.slow
def test_each_attribute_changes_its_own_default():
    def observed(algorithm):
        problems = [mo.Problem(lambda x: x[:2], mo.Real([0] * n, 2.5)) for n in (2, 3)]
        return [result.x.max() for result in mo.minimize(problems, algorithm, generations=1)]

    assert observed(outside()) == [2, 2.5]
    assert observed(outside(plain_jax=False)) == [1.75, 2.5]
    assert observed(outside(needs_checks=False)) == [2, 3]
    assert observed(outside(handles_padding=True)) == [2.5, 2.5]
