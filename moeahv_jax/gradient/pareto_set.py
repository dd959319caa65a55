"""One network that maps a preference to a candidate, and its training."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.control import repeat
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._geometry.dominance import front_by_pairs
from moeahv_jax._util.arrays import PyTree, Values, as_array, held_fixed, is_traced
from moeahv_jax._util.checks import LARGEST_COUNT, check_count, check_type
from moeahv_jax._util.objectives import Names, check_names, check_position_is_clear, labels_of
from moeahv_jax._util.optimizers import adapted, check_optimizer, no_function
from moeahv_jax._util.pytree import pytree, replace, static
from moeahv_jax.gradient.simplex import check_weights, preferences, stratified
from moeahv_jax.gradient.steps import finite_gradient
from moeahv_jax.gradient.weights import ray_weights
from moeahv_jax.metrics import Reference, reference_point
from moeahv_jax.operators.population import extent, span_of, violation_or_failure
from moeahv_jax.problems.differentiability import why_not_differentiable
from moeahv_jax.problems.precision import check_bounds
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real, Space, Weights, parts_of
from moeahv_jax.problems.spaces.units import folded, from_units

if TYPE_CHECKING:
    from optax import GradientTransformation as Optax

_BATCH, _WIDTH = 32, 64
Layers = list[tuple[Array, Array]]


def _first_layers(key: Array, n_obj: int, n_var: int) -> Layers:
    """Steep units, with their bends all over the simplex, let the network follow a wavy set."""
    layers, sizes = [], [n_obj, _WIDTH, _WIDTH, n_var]
    for k, gain in enumerate((3, 1 / 3, 0.3)):
        numbers = gain * jax.random.normal(jax.random.fold_in(key, k), (sizes[k] + 1, sizes[k + 1]))
        layers.append((numbers[1:] / sizes[k] ** 0.5, numbers[0] * (k == 0) / 2))
    return layers


def _network(layers: Layers, weights: Array) -> Array:
    rows = weights.shape[1] * weights - 1
    for k, (matrix, bias) in enumerate(layers):
        rows = jnp.dot(jax.nn.silu(rows) if k else rows, matrix, precision="highest") + bias[None]
    return rows + 0.5


def _candidates(space: Space, rows: Array) -> PyTree:
    """Mirrors keep any rows within the bounds. Unlike a sigmoid, they reach them, and let go."""
    return from_units(space, folded(space, rows))


@pytree
class ParetoSet:
    """A model of a problem's Pareto set, which `learn_pareto_set` returns."""

    layers: Layers
    space: Space
    objective_names: Names | None = static()
    _keys_were_sorted: bool = static()

    def __call__(self, preferences: Values | Mapping[str, Any]) -> PyTree:
        """The candidates for preferences `(..., n_obj)`, or for a dict of weights by name."""
        if (first := self.layers[0][0]).ndim > 2:
            raise TypeError("these are several models; call them with jax.vmap(lambda m: m(p))")
        n_obj, names = len(first), self.objective_names
        if isinstance(preferences, Mapping):
            check_names("preferences", preferences, labels := labels_of(names, n_obj))
            columns = (jnp.asarray(preferences.get(name, 0), float) for name in labels)
            preferences = jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
        else:
            check_position_is_clear("preferences", preferences, names, self._keys_were_sorted)
        if (weights := as_array("preferences", preferences)).shape[-1:] != (n_obj,):
            raise ValueError(f"preferences must have shape (..., {n_obj}), got {weights.shape}")
        check_weights(weights)
        return _predict(self, weights)

    def __repr__(self) -> str:
        return f"ParetoSet(n_var={self.space.n_var})"


@backend_jit
def _predict(model: ParetoSet, weights: Array) -> PyTree:
    rows = weights.reshape(-1, weights.shape[-1]).astype(model.layers[0][0].dtype)
    rows = jnp.where(rows.any(axis=1, keepdims=True), rows, 1)
    x = _candidates(model.space, _network(model.layers, rows / rows.sum(axis=1, keepdims=True)))
    return jax.tree.map(lambda part: part.reshape(weights.shape[:-1] + part.shape[1:]), x)


def _values(problem: Problem, key: random.Key, rows: Array) -> tuple[Array, Array]:
    x, keys = _candidates(problem.space, rows), random.key_words(key, len(rows))
    return problem._minimised_values(x, keys)[1:3]


def _train(
    problem: Problem,
    key: Array,
    start: PyTree,
    rows_of: Callable[[PyTree, Array], Array],
    draw: Callable[[random.Key], Array],
    ref: Array | None,
    steps: int,
    optimizer: Any,
) -> PyTree:
    """The parameters of `rows_of(parameters, preferences)`, after so many steps on the loss."""
    optimizer = adapted(optimizer, start)

    def step(number: Array, carry: tuple[PyTree, Any, Array]) -> tuple[PyTree, Any, Array]:
        parameters, state, penalty = carry
        drawing, noise = random.split(random.derive(key, number))
        wanted = draw(drawing)
        rows, to_parameters = jax.vjp(lambda own: rows_of(own, wanted), parameters)
        (f, violation), to_rows = jax.vjp(lambda rows: _values(problem, noise, rows), rows)
        feasible = violation_or_failure(jnp, f, violation) == 0
        weights, apex = ray_weights(f := jnp.where(feasible[:, None], f, 0), feasible, wanted, ref)
        slopes = finite_gradient(to_rows((weights, jnp.zeros_like(violation)))[0])
        if problem._is_constrained:
            # The way back has the size of the objectives' pull, so the constraints' units cancel.
            back = finite_gradient(to_rows((jnp.zeros_like(f), jnp.ones_like(violation)))[0])
            length = jnp.linalg.norm(back, axis=1, keepdims=True)
            pull = span_of(0, jnp.linalg.norm(slopes, axis=1).mean(), 1 / _BATCH)
            slopes += penalty * pull * back / jnp.where(length > 0, length, 1)
            # The penalty steers the share of infeasible rows, which falls to 0 by the last step.
            allowed = 0.2 * (1 - number / steps) ** 2
            penalty = (penalty * jnp.exp(((violation > 0).mean() - allowed) / 20)).clip(1, 300)
        loss = (weights * (f - apex[None])).sum()
        grads = to_parameters(slopes)[0]
        updates, state = optimizer.update(grads, state, parameters, loss, no_function)
        return jax.tree.map(jnp.add, parameters, updates), state, penalty

    return repeat(steps, step, (start, optimizer.init(start), jnp.array(3, float)))[0]


def _adam(rate: float, steps: int) -> Any:
    import optax  # Slow to import, and needed by few.

    return optax.adam(optax.cosine_decay_schedule(rate, max(steps, 1), 1e-3), b2=0.99, eps=1e-16)


def _reference(problem: Problem, key: Array, steps: int) -> Array:
    """A point just beyond the front, which free candidates find more surely than a network."""
    drawing, training, noise = jax.random.split(key, 3)
    fixed = jnp.asarray(preferences(_BATCH, len(problem.maximize)), float)
    rows = jax.random.uniform(drawing, (_BATCH, problem.n_var))
    options = None, steps, _adam(0.03, steps)
    rows = _train(problem, training, rows, lambda rows, _: rows, lambda _: fixed, *options)
    f, violation = _values(problem, noise, rows)
    violation = violation_or_failure(jnp, f, violation)
    low, high = extent(f, front_by_pairs(f, violation == violation.min()))
    return high + 0.1 * span_of(low, high)


@backend_jit
def _learn(problem: Problem, seed: Array, ref: Any, *, steps: int, optimizer: Any) -> Layers:
    starting, training, scouting = jax.random.split(jax.random.key(seed), 3)
    problem = replace(problem, space=jax.tree.map(jnp.asarray, problem.space))
    ref = _reference(problem, scouting, steps // 4) if ref is None else ref
    layers = _first_layers(starting, len(ref), problem.n_var)

    def draw(key: random.Key) -> Array:
        return stratified(key, n=_BATCH, n_obj=len(ref))

    optimizer = optimizer or _adam(0.005, steps)
    return _train(problem, training, layers, _network, draw, ref, steps, optimizer)


def learn_pareto_set(
    problem: Problem,
    steps: int = 2000,
    seed: int | Array = 0,
    *,
    ref: Reference | None = None,
    optimizer: "Optax | None" = None,
) -> ParetoSet:
    r"""Train one small network that maps any preference to a Pareto-optimal candidate.

    For random preferences $p$ and the network $h$, each step follows the gradient of

    $$
    \operatorname{hv\_loss}\big(f(h(p)), \mathit{ref}, \mathit{preferences} = p\big)
    $$

    The model's candidates are always within the bounds. Constraints are met by a penalty, so a few
    candidates may break them slightly; check with `problem.violation`. It is a local method, which
    a multimodal problem can trap. The function is pure, so you can vmap over `seed`. A derivative
    in the problem's `params` holds the trained model fixed.

    Args:
        problem: a problem that JAX can differentiate, whose space is `Real` or a dict of those.
        steps: the number of steps. Each evaluates 32 candidates with their gradients.
        seed: the seed of the first weights and of the preferences.
        ref: the worst values of interest, as numbers or as a dict by name. Do not negate maximised
            objectives. Without it, a further quarter of the steps looks for the front's extent.
        optimizer: an optax optimiser for the network. The default is Adam with a falling rate.

    Returns:
        The model, which is a pytree. `model(p)` gives the candidates for preferences of shape
        `(..., n_obj)`, or for a dict of weights by name. Each row is divided by its sum.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.Problem(lambda x: [x**2, (x - 1) ** 2], mo.Real(-1, 2))
        >>> model = mo.learn_pareto_set(problem, steps=300, ref=1.1)
        >>> round(float(model([0.5, 0.5])), 1)
        0.5

    References:
        "LibMOON: A gradient-based multiobjective optimization library in PyTorch" (2024),
        arXiv:2409.02969, for the task.
    """
    parts = parts_of(check_type(problem, Problem).space)
    if not all(isinstance(part, Real) and not isinstance(part, Weights) for part in parts):
        raise ValueError(
            "learn_pareto_set takes a Real space or a dict of those; minimize takes any space, and "
            "hv_loss(f, ref, preferences=p) trains a network of your own"
        )
    if why := why_not_differentiable(problem):
        raise ValueError(f"learn_pareto_set needs gradients, but {why}; minimize needs none")
    check_bounds(problem.space)
    seed = seed if is_traced(seed) else check_count("seed", seed, 0, LARGEST_COUNT)
    point = None if ref is None else jnp.asarray(reference_point(problem, ref), float)
    steps = check_count("steps", steps, 0, LARGEST_COUNT)
    given = held_fixed((problem, seed, point))
    layers = held_fixed(_learn(*given, steps=steps, optimizer=check_optimizer(optimizer)))
    return ParetoSet(layers, problem.space, problem.objective_names, problem._keys_were_sorted)
