import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo

SQUARE = mo.Real([0, 0], [1, 1])


def test_evaluate_takes_any_batch_and_keeps_the_users_signs():
    problem = mo.Problem(lambda x, p: p["scale"] * x, SQUARE, params={"scale": 2}, maximize=True)
    assert problem.evaluate([1, 0.5]).tolist() == [2, 1]
    assert problem.evaluate(np.ones((3, 4, 2))).shape == (3, 4, 2)
    with pytest.raises(ValueError, match=r"shape \(2,\), but x has \(2, 3\)"):
        problem.evaluate(np.ones((2, 3)))


def test_violation_sums_what_is_above_zero():
    problem = mo.Problem(lambda x: x, SQUARE, constraints=lambda x: x - 0.5)
    assert problem.violation([[0, 0], [1, 0.75], [0, 1]]).tolist() == [0, 0.75, 0.5]


def test_a_problem_is_a_pytree():
    def scaled(x, scale):
        return scale * x

    problems = [mo.Problem(scaled, SQUARE, params=scale) for scale in (1.0, 3.0)]
    stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *problems)
    assert jax.vmap(lambda p: p.evaluate(jnp.ones(2)))(stacked).tolist() == [[1, 1], [3, 3]]


def test_an_unhashable_callable_is_accepted():
    @dataclasses.dataclass
    class Model:
        weights: list

        def __call__(self, x):
            return jnp.array(self.weights) * x

    problem = mo.Problem(Model([1, 2]), SQUARE)
    assert jax.jit(lambda p: p.evaluate(jnp.ones(2)))(problem).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mo.Real([0, 2], [1, 1]), "lower must not be above upper: variable 1"),
        (lambda: mo.Real([0], [np.inf]), "finite"),
        (lambda: mo.Real([np.nan], [1]), "finite"),
        (lambda: mo.Real([0, 0], [1, 1, 1]), r"\(2,\).*\(3,\)"),
        (lambda: mo.Real([], []), "empty"),
        (lambda: mo.Real("a", "b"), "numbers"),
        (lambda: mo.Binary(0), "at least 1"),
        (lambda: mo.Problem(jnp.sum, SQUARE), r"two or more values, got shape \(\)"),
        (lambda: mo.Problem(jnp.sin, [0, 1]), "space must be"),
        (lambda: mo.Problem(SQUARE, jnp.sin), "must be a function"),
        (lambda: mo.Problem(jnp.sin, SQUARE, maximize=[True] * 3), "2 objectives"),
        (lambda: mo.Problem(jnp.add, SQUARE, params="fast"), "params must hold"),
        (lambda: mo.Problem(lambda x: np.sin(x), SQUARE), "on the host"),
        (lambda: mo.Problem(lambda x: x if x[0] > 0 else -x, SQUARE), "on the host"),
        (lambda: mo.Problem(jnp.sin, SQUARE).pareto_front(), "not known"),
    ],
)
def test_mistakes_are_named_before_compiling(build, message, compiled):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
    assert not compiled
