import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.util.ref_dirs import get_reference_directions

from moeahv_jax._backend.chunks import map_in_chunks
from moeahv_jax._backend.control import materialise, update_if
from moeahv_jax._util.lattice import largest_lattice


def test_update_if_skips_work_that_no_element_needs():
    calls = []

    def update(value):
        jax.debug.callback(lambda: calls.append(1))
        return value + 1

    nested = jax.jit(jax.vmap(jax.vmap(lambda flag: update_if(flag, update, jnp.float32(0)))))
    assert nested(np.zeros((2, 2), bool)).tolist() == [[0, 0], [0, 0]]
    jax.effects_barrier()
    assert not calls
    assert nested(np.eye(2, dtype=bool)).tolist() == [[1, 0], [0, 1]]
    jax.effects_barrier()
    assert calls


def test_chunks_that_do_not_divide_the_batch():
    x = np.arange(22.0).reshape(11, 2)
    np.testing.assert_array_equal(map_in_chunks(jnp.sum, [x], 4), x.sum(axis=1))


def test_the_lattice_is_das_and_dennis():
    theirs = get_reference_directions("das-dennis", 3, n_partitions=12)
    ours = largest_lattice(3, 100)
    np.testing.assert_allclose(np.unique(ours.round(9), axis=0), np.unique(theirs.round(9), axis=0))


def test_many_objectives_get_a_second_layer():
    # The sizes that Deb and Jain use.
    assert [len(largest_lattice(m, n)) for m, n in [(5, 212), (8, 156), (10, 276)]] == [
        210,
        156,
        275,
    ]
    points = largest_lattice(8, 156)
    np.testing.assert_allclose(points.sum(axis=1), 1)
    assert (points > 0).all(axis=1).sum() == 36


@pytest.mark.optimised
def test_the_compiler_keeps_a_barrier():
    def text(barrier):
        function = jax.jit(lambda x: jnp.cos(barrier(jnp.sin(x))))
        return function.lower(np.ones(100, np.float32)).compile().as_text()

    assert text(lambda same: same).count(" fusion(") == 1
    assert " conditional(" in text(materialise)
