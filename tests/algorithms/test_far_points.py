"""Far points that are best by a rounding error, and the true extreme points that they resemble."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import moeahv_jax as mo

BOX, KEY = mo.Real(np.zeros(8), 1), jax.random.key(0)


def octant(x):
    """As a textbook has it. In float32 its cosine is negative at the bound."""
    cos, sin = jnp.cos(x[:2] * jnp.pi / 2), jnp.sin(x[:2] * jnp.pi / 2)
    return jnp.array([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def rastrigin(d):
    return 100 * (d**2 + 1 - jnp.cos(20 * jnp.pi * d)).sum()


def typed(x, params):
    return (1 + rastrigin(x[2:] - 0.4)) * octant(x) * params[0] + params[1]


def share(f):
    return np.mean([moocore.hypervolume(np.asarray(run, float) / 1.1, ref=1) for run in f])


FORMS = np.float32([[[1] * 3, [0] * 3], [[1e-4, 1, 1e4], [0] * 3], [[1] * 3, [0.01, -50, 100]]])


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "least"),
    [
        (mo.nsga2(), 0.51),
        (mo.moea_hv(), 0.54),
        (mo.moea_hv_plus(), 0.565),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_typed_problem_is_solved_in_any_units_and_offsets(algorithm, least):
    problems = [mo.Problem(typed, BOX, params=form) for form in FORMS]
    results = mo.minimize(problems, algorithm, evaluations=50_000, seeds=range(3))
    for result, (unit, offset) in zip(results, FORMS, strict=True):
        assert share((result.f - offset) / unit) > least


@pytest.mark.optimised
@pytest.mark.slow
def test_they_do_not_fill_an_archive():
    problem = mo.Problem(typed, BOX, params=FORMS[0])
    result = mo.minimize(problem, mo.nsga2(), evaluations=40_000, archive=50, seeds=range(3))
    assert result.archive.used.all()
    assert np.linalg.norm(result.archive.f, axis=-1).max() < 2


@pytest.mark.optimised
@pytest.mark.slow
def test_a_boundary_that_is_hardly_dominated():
    def own_distances(x):
        return (1 + jnp.array([rastrigin(x[2 + k :: 3] - 0.4) for k in range(3)])) * (1 - octant(x))

    problem = mo.Problem(own_distances, BOX)
    assert share(mo.minimize(problem, mo.moea_hv_plus(), generations=500, seeds=range(3)).f) > 0.545


def survivors(parents, children):
    """The values that stay of 2-D parents and children."""
    algorithm, x = mo.nsga2(len(parents)), np.zeros((len(parents), 8))
    state = algorithm.init(KEY, BOX, x, parents)
    children = np.concatenate([children, np.full((len(parents) - len(children), 2), np.nan)])
    return np.asarray(algorithm.tell(KEY, state, x, children).f)


ARC = np.stack([np.sin(t := np.linspace(0, np.pi / 2, 20)), np.sin(t[::-1])], axis=1)


@given(st.floats(1.5, 1e4), st.integers(-8, 8))
def test_a_gain_of_rounding_size_loses_and_a_real_one_stays(distance, exponent):
    units = np.array([1, 10.0**exponent])
    for gain, stays in ((4e-8 * distance, False), (2e-3, True)):
        f = survivors(ARC * units, [[-gain, distance]] * units)
        assert (f[:, 0].min() < 0) == stays
    assert not mo.dominates(ARC[0], [-4e-8 * distance, distance])


@pytest.mark.slow
@pytest.mark.parametrize(
    "second",
    [
        lambda x, g: (1 - x) ** 2 + 1e8 * g**2,
        lambda x, g: (1 - x) ** 2 + g + 1e9 * jnp.maximum(-0.2 - x, 0),
    ],
    ids=["far from the front's scale at first", "a penalty"],
)
def test_the_ends_of_a_convex_front_survive(second):
    def objectives(x):
        g, position = ((x[1:] - 0.4) ** 2).sum(), 1.5 * x[0] - 0.4
        return [position * jnp.abs(position) + g, second(position, g)]

    result = mo.minimize(mo.Problem(objectives, BOX), mo.nsga2(), generations=300, seeds=range(3))
    assert (result.f.min(axis=1) < [-0.15, 1e-3]).all()
