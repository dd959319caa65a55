"""What every algorithm promises. One that is added to the catalog is tested here."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.algorithms.catalog import ALGORITHMS
from tests.lowering import calls_outside

FACTORIES = ALGORITHMS | {
    "moea_hv": functools.partial(mo.moea_hv, ibea_generations=2),
    "ibea_sorted": functools.partial(mo.ibea, indicator="epsilon", dominance_sort=True),
}
PROBLEM = mo.get_problem("zdt1", n_var=4)
pytestmark = [
    pytest.mark.usefixtures("backend"),
    pytest.mark.parametrize("factory", FACTORIES.values(), ids=FACTORIES),
]


def start(algorithm, key, problem=PROBLEM):
    x = problem.space.sample(key, algorithm.pop_size)
    return algorithm.init(key, problem.space, x, problem.evaluate(x))


def step(algorithm, key, state, problem=PROBLEM):
    asking, telling = jax.random.split(key)
    x = algorithm.ask(asking, state)
    jacobian = jax.vmap(jax.jacrev(problem.evaluate))(x) if algorithm.needs_jacobian else None
    return algorithm.tell(telling, state, x, problem.evaluate(x), jacobian=jacobian)


@pytest.mark.slow
def test_a_step_is_the_same_eager_jitted_and_vmapped_and_is_traced_once(factory, backend):
    algorithm, keys, traces = factory(pop_size=7), jax.random.split(jax.random.key(0), 3), []

    @jax.jit
    def jitted(algorithm, key, state):
        traces.append(1)
        return step(algorithm, key, state)

    states = [jax.jit(start)(algorithm, keys[0])]
    for key in keys:
        states.append(jitted(algorithm, key, states[-1]))
    assert len(traces) == 1
    assert not np.array_equal(states[0].x, states[-1].x)
    if backend == "cpu":  # Eager steps are for debugging, and take long.
        with jax.disable_jit():
            # With gradients, the first children are copies, whose fate rounding decides.
            k = int(algorithm.needs_jacobian)
            eager = step(algorithm, keys[k], states[k])
            chex.assert_trees_all_close(eager, states[k + 1], atol=1e-5)
    # The batch elements differ in age, and so in the stage that they are in.
    before, after = (jax.tree.map(lambda *a: jnp.stack(a), *s) for s in (states[:-1], states[1:]))
    batched = jax.jit(jax.vmap(step, (None, 0, 0)))(algorithm, keys, before)
    chex.assert_trees_all_close(batched, after, atol=1e-5)


@pytest.mark.parametrize(
    ("pop_size", "n_obj", "precision"),
    [(2, 3, "float32"), (33, 2, "float32"), (33, 2, "float64"), (300, 3, "float64")],
    indirect=["precision"],
)
def test_shapes_and_dtypes_are_stable(factory, pop_size, n_obj, precision):
    algorithm, key = factory(pop_size=pop_size), jax.random.key(0)
    problem = mo.get_problem("dtlz2", n_obj=n_obj)
    first = jax.eval_shape(start, algorithm, key, problem)
    second = jax.eval_shape(step, algorithm, key, first, problem)
    assert jax.tree.flatten(first) == jax.tree.flatten(second)
    assert (first.f.shape, first.f.dtype) == ((pop_size, n_obj), precision)
    assert (first.x.shape, first.x.dtype) == ((pop_size, problem.n_var), precision)


@pytest.mark.slow
def test_the_smallest_population_runs(factory):
    problem = mo.get_problem("dtlz2", n_var=4)
    result = mo.run(jax.random.key(0), problem, factory(pop_size=2), 20)
    assert result.evaluations == 42
    assert ((result.x >= 0) & (result.x <= 1)).all()
    np.testing.assert_allclose(result.f, jax.jit(problem.evaluate)(result.x), atol=1e-6)


def test_it_is_immutable_and_checks_its_size(factory):
    with pytest.raises(AttributeError):
        factory().pop_size = 5
    with pytest.raises(ValueError, match="pop_size must be at least 2"):
        factory(pop_size=1)
    with pytest.raises(TypeError, match="pop_size must be an integer"):
        factory(pop_size=10.5)


def test_batched_runs_stay_on_an_accelerator(factory, backend):
    if backend == "cpu":
        pytest.skip("an accelerator runs its own backend")
    problem, algorithm = mo.get_problem("dtlz2"), factory(pop_size=20)
    runs = jax.vmap(lambda key: mo.run(key, problem, algorithm, 10, history=True))
    assert calls_outside(runs, jax.random.split(jax.random.key(0), 4)) == []


def test_it_takes_every_kind_of_space_or_says_why_not(factory):
    algorithm = factory(pop_size=6)
    space = {"a": mo.Real(0, 1), "b": mo.Permutation(3), "c": mo.Integer([0, 0], 5)}
    problem = mo.Problem(lambda x: x["c"] * x["a"] - x["b"][:2], space)
    if algorithm.name in ("mo_cma_es", "smpso", "moea_hv_es"):
        with pytest.raises(ValueError, match=r"takes a Real space only.* moea_hv_plus"):
            mo.minimize(problem, algorithm)
    else:
        result = jax.eval_shape(lambda key: mo.run(key, problem, algorithm, 3), jax.random.key(0))
        assert {name: x.shape for name, x in result.x.items()} == {
            "a": (6,),
            "b": (6, 3),
            "c": (6, 2),
        }
