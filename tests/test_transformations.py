"""The manual's table of what works under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from tests.shared import Toy

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).random((5, 4), np.float32)


def problem_of(p):
    def objectives(x, p):
        return [x[0] * p, 1 - x[0] ** 0.5 + p * (x[1] - p / 4) ** 2]

    return mo.Problem(objectives, mo.Real([0.01, 0], 1), params=p)


@pytest.mark.parametrize(
    ("indicator", "forward_up_to"),
    [
        (lambda f: mo.hypervolume(f, 1.0), 4),
        (lambda f: mo.hv_contributions(f, 1.0), 3),
        (lambda f: mo.hv_improvement(f / 2, f, 1.0), 3),
        (lambda f: mo.expected_hv_improvement(f / 2, 0.1, f, 1.0), 3),
        (lambda f: mo.cumulative_hypervolume(f, 1.0), 2),
    ],
)
def test_where_forward_mode_ends(indicator, forward_up_to):
    jax.eval_shape(jax.vmap(jax.jacfwd(indicator)), POINTS[None, :, :forward_up_to])
    assert jax.eval_shape(jax.hessian(indicator), POINTS).shape[-4:] == POINTS.shape * 2
    if forward_up_to < 4:
        with pytest.raises(TypeError, match="forward-mode"):
            jax.eval_shape(jax.jacfwd(indicator), POINTS[:, : forward_up_to + 1])


@pytest.mark.parametrize("driver", [mo.minimize, mo.compare])
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_the_drivers_point_to_run(driver, transform):
    def call(p):
        return driver("zdt1" if transform is jax.jit else problem_of(p.sum()), Toy())

    with pytest.raises(TypeError, match=r"mo\.run does"):
        transform(call)(jnp.ones(1))


@pytest.mark.slow
@pytest.mark.parametrize("newton", [False, True])
def test_the_slope_of_a_polished_sets_hv_is_that_of_finite_differences(newton, x64):
    def best(p):
        x = mo.hv_ascent(problem_of(p), POINTS[:4, :2], 2.0, steps=300)
        x = mo.hv_newton(problem_of(p), x, 2.0, steps=3) if newton else x
        return mo.hypervolume(problem_of(p).evaluate(x), 2.0)

    with_slope = jax.jit(jax.value_and_grad(best))
    difference = (with_slope(1.51)[0] - with_slope(1.49)[0]) / 0.02
    assert float(with_slope(1.5)[1]) == pytest.approx(float(difference), 1e-2)


@pytest.mark.slow
def test_a_learnt_model_has_slopes_in_its_preference_and_none_in_params():
    def design(p, weight):
        return mo.learn_pareto_set(problem_of(p), steps=20, ref=2.0)(jnp.stack([weight, 1]))[0]

    in_params, in_weight = jax.grad(design, (0, 1))(1.5, 0.5)
    assert in_params == 0 and in_weight != 0
