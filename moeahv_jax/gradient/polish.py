"""Moving whole sets, or the populations of a result, by derivatives."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, overload

import jax
import jax.numpy as jnp
from jax import Array

from moeahv_jax._backend.chunks import chunk_width, map_in_chunks
from moeahv_jax._backend.scope import with_backend
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._geometry.boxtree import walk_bytes
from moeahv_jax._geometry.volume import volume_bytes
from moeahv_jax._geometry.work import linear_bytes
from moeahv_jax._util.arrays import Candidates, PyTree, Values, held_fixed, is_traced
from moeahv_jax._util.checks import LARGEST_COUNT, check_count, check_type
from moeahv_jax._util.optimizers import check_optimizer
from moeahv_jax._util.pytree import replace
from moeahv_jax.gradient.steps import ascend, default_optimizer, newton, widths_of
from moeahv_jax.metrics import Reference, reference_point
from moeahv_jax.operators.population import evaluated
from moeahv_jax.problems.differentiability import why_not_differentiable
from moeahv_jax.problems.identity import identity_of
from moeahv_jax.problems.precision import check_bounds
from moeahv_jax.problems.problem import Problem, as_stack
from moeahv_jax.problems.spaces import check_real
from moeahv_jax.problems.traced import chunk_size
from moeahv_jax.result import Result, archive_of
from moeahv_jax.runner.warm_start import check_members

if TYPE_CHECKING:
    from optax import GradientTransformation as Optax

MOST_NEWTON_VARIABLES, _MOST_STEPS = 3000, 10**9
# Scratch for the optimiser's state and the objectives' derivatives.
_BYTES_A_VARIABLE = 128


def _set_size(sets: PyTree) -> int:
    return jax.tree.leaves(sets)[0].shape[1]


def _check_gradients(problem: Problem) -> None:
    if why := why_not_differentiable(problem):
        raise ValueError(
            f"hv_ascent and hv_newton need reverse-mode gradients, but {why}; use lax.scan in "
            "place of a while_loop, and diffrax's default adjoint, or else minimize"
        )


@backend_jit
def _ascend_sets(
    problem: Problem, sets: PyTree, ref: Array, *, steps: int, optimizer: Any
) -> PyTree:
    _check_gradients(problem)
    optimizer, n = optimizer or default_optimizer(widths_of(problem), steps), _set_size(sets)
    width = chunk_width(n, volume_bytes(n, len(ref)) + _BYTES_A_VARIABLE * n * problem.n_var)
    width = min(width, chunk_size(n * problem._scratch))
    return map_in_chunks(lambda x: ascend(problem, x, ref, steps, optimizer), [sets], width)


def _check_second_derivatives(problem: Problem, sets: PyTree) -> None:
    slopes = jax.value_and_grad(lambda x: problem._values(x).f.sum())
    try:
        jax.eval_shape(jax.jacfwd(slopes), sets)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise ValueError(
            f"hv_newton needs forward-mode derivatives too, and {problem.name!r} has a rule only "
            "for reverse mode; use hv_ascent, or with diffrax adjoint=diffrax.DirectAdjoint()"
        ) from error


@backend_jit
def _newton_sets(problem: Problem, sets: PyTree, ref: Array, steps: int) -> PyTree:
    n = _set_size(sets)
    if (size := n * problem.n_var) > MOST_NEWTON_VARIABLES:
        raise ValueError(
            f"hv_newton holds a dense Hessian, so a set is limited to {MOST_NEWTON_VARIABLES:,} "
            f"variables in all; this one has {size:,}. Use hv_ascent"
        )
    _check_gradients(problem)
    _check_second_derivatives(problem, sets)
    # The Hessian is a gradient for each variable.
    each = linear_bytes(n, len(ref)) + _BYTES_A_VARIABLE * size
    width = chunk_width(8 * size, size * each + walk_bytes(n, len(ref)))
    return map_in_chunks(lambda x: newton(problem, x, ref, steps), [sets], width)


@backend_jit
def _values(problem: Problem, x: PyTree) -> tuple[PyTree, Array, Array, PyTree]:
    x, f, violation, *_ = values = problem._values(x)
    rows = evaluated(None, f.reshape(-1, f.shape[-1]), violation.reshape(-1))
    return x, f, rows.violation.reshape(violation.shape), values.aux


@with_backend
def _move(method: Callable[..., Any], problem: Problem, x: Any, ref: Any, gradients: int) -> Any:
    """Apply a method to sets of candidates, or to the populations of a result."""
    check_type(problem, Problem)
    if problem.host:
        raise ValueError(
            f"gradients need a problem written in JAX; {problem.name!r} runs on the host"
        )
    check_real(problem.space, "a gradient method moves every variable")
    if problem.noisy:
        raise ValueError(
            "hv_ascent and hv_newton compare sets by their values, so they take no noisy problem; "
            "moea_hv_gradient does"
        )
    check_bounds(problem.space)
    stack, batch = as_stack(problem.space, x.x if isinstance(x, Result) else x)
    if not batch or 0 in batch:
        raise ValueError(f"x must be a set of candidates (..., n, d), got batch shape {batch}")
    if not is_traced(stack, problem.space):
        check_members(problem.space, jax.device_get(stack))
    sets = jax.tree.map(lambda a: jnp.asarray(a, float).reshape(-1, batch[-1], *a.shape[1:]), stack)
    if isinstance(x, Result):
        check_count("the count of gradient evaluations", gradients * batch[-1], 0, LARGEST_COUNT)
    point = jnp.asarray(reference_point(problem, ref), float)
    # The derivative of an optimiser's path says nothing of how the optimum moves.
    moved = held_fixed(method(*held_fixed((problem, sets, point))))
    moved = jax.tree.map(lambda a: a.reshape(batch + a.shape[2:]), moved)
    if not isinstance(x, Result):
        return moved if problem.repair is None else _values(problem, moved)[0]
    moved, f, violation, aux = _values(problem, moved)
    before = 0 if x.gradient_evaluations is None else x.gradient_evaluations
    spent = before + jnp.full(batch[:-1], gradients * batch[-1])
    result = replace(x, x=moved, f=f, violation=violation, gradient_evaluations=spent, noisy=False)
    result = replace(
        result,
        aux=aux,
        objective_names=problem.objective_names,
        final_draws=0,
        _keys_were_sorted=problem._keys_were_sorted,
    )
    traced = is_traced(result, problem)
    known = None if traced else identity_of(problem).fingerprint
    is_same = known is not None and known == x._fingerprint
    result = result if is_same else replace(result, evaluated=None)  # It is another problem's.
    if x.archive is not None and not is_same:
        used = jnp.asarray(x.archive.used)

        def in_space(stored: Array, moved: Array) -> Array:
            """An unused row need not be in the space, so an individual takes its place."""
            some = jax.lax.slice_in_dim(moved, 0, 1, axis=len(batch) - 1)
            return jnp.where(jnp.expand_dims(used, range(used.ndim, some.ndim)), stored, some)

        stored, f, violation, aux = _values(problem, jax.tree.map(in_space, x.archive.x, moved))
        archive = archive_of(stored, f, used & (violation == 0), aux, problem.objective_names)
        result = replace(result, archive=archive)
    result = replace(result, problem=problem.name, maximize=problem.maximize, _fingerprint=known)
    return result if traced else jax.device_get(result)


@overload
def hv_ascent(
    problem: Problem,
    x: Result,
    ref: Reference,
    *,
    steps: int = ...,
    optimizer: "Optax | None" = ...,
) -> Result: ...
@overload
def hv_ascent(
    problem: Problem,
    x: Values,
    ref: Reference,
    *,
    steps: int = ...,
    optimizer: "Optax | None" = ...,
) -> Array: ...
@overload
def hv_ascent(
    problem: Problem,
    x: Mapping[str, Any],
    ref: Reference,
    *,
    steps: int = ...,
    optimizer: "Optax | None" = ...,
) -> dict[str, Any]: ...
def hv_ascent(
    problem: Problem,
    x: Result | Candidates,
    ref: Reference,
    *,
    steps: int = 2000,
    optimizer: "Optax | None" = None,
) -> Result | Array | dict[str, Any]:
    r"""Move a whole set of candidates up the gradient of its hypervolume, within the bounds.

    $$
    \nabla_{x_i} \operatorname{HV} = \sum_{j=1}^{m}
    \frac{\partial \operatorname{HV}}{\partial f_j(x_i)} \, \nabla f_j(x_i)
    $$

    The optimiser minimises the distances of `hv_loss`, plus the mean violation if there are
    constraints, minus the `m`-th root of the hypervolume. Each objective is first divided by the
    extent of the given set and `ref`, so its unit does not matter. The function returns the best
    set along the path, so the hypervolume of the feasible rows never falls. An infinite slope is
    treated as 1, and an undefined slope as 0. The function is pure. Under `grad`, the moved
    candidates are held fixed, as in `run`.

    Args:
        problem: a problem written in JAX, whose space is `Real`, `Weights` or a dict of those.
        x: candidates of shape `(..., n, d)`, a dict of such arrays, or a `Result` to improve.
        ref: the reference point, which may be a dict by name. Do not negate maximised objectives.
        steps: the number of steps, up to 1e9. Each evaluates all `n` candidates with their
            gradients, and the final set is evaluated once more.
        optimizer: an optax optimiser. It receives whichever of `value`, `grad`, `value_fn`,
            `obj_fn` and `grad_fn` it asks for. The default is Adam with a step that grows while the
            loss falls, up to 3% of each variable's range, and shrinks again towards the last step.

    Returns:
        The new candidates. For a `Result`, it returns a new `Result` that counts the work in
        `gradient_evaluations`.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> problem = mo.get_problem("zdt1", n_var=3)
        >>> x = mo.hv_ascent(problem, problem.space.sample(jax.random.key(0), 5), 1.1, steps=300)
        >>> bool(mo.hypervolume(problem.evaluate(x), 1.1) > 0.75)
        True

    References:
        Emmerich and Deutz, "Time complexity and zeros of the hypervolume indicator gradient field".
    """
    steps = check_count("steps", steps, 0, _MOST_STEPS)
    method = functools.partial(_ascend_sets, steps=steps, optimizer=check_optimizer(optimizer))
    return _move(method, problem, x, ref, steps + 1)


@overload
def hv_newton(problem: Problem, x: Result, ref: Reference, *, steps: int = ...) -> Result: ...
@overload
def hv_newton(problem: Problem, x: Values, ref: Reference, *, steps: int = ...) -> Array: ...
@overload
def hv_newton(
    problem: Problem, x: Mapping[str, Any], ref: Reference, *, steps: int = ...
) -> dict[str, Any]: ...
def hv_newton(
    problem: Problem, x: Result | Candidates, ref: Reference, *, steps: int = 10
) -> Result | Array | dict[str, Any]:
    r"""Move a whole set of candidates by Newton's method on its hypervolume.

    With all variables of the set in one vector $X$, and a step length $t$ of at most 1:

    $$
    X \leftarrow X - t \, \left(\nabla^2 \operatorname{HV}\right)^{-1}
    \nabla \operatorname{HV}
    $$

    The method converges quadratically near an optimal set. Elsewhere it has three safeguards: the
    Hessian's eigenvalues are made negative, variables that press against a bound are held fixed,
    and the step is halved until the hypervolume grows. The hypervolume therefore never falls by
    more than rounding. Candidates that add no volume do not move, so start from the result of
    `hv_ascent` or of a run. The function is pure. Under `grad`, the moved candidates are held
    fixed, as in `run`.

    Args:
        problem: a problem written in JAX, whose space is `Real`, `Weights` or a dict of those.
        x: candidates of shape `(..., n, d)` with `n * d` up to 3,000, or a `Result` to improve.
        ref: the reference point, which may be a dict by name. Do not negate maximised objectives.
        steps: the number of steps, up to 1e9. Each computes one Hessian of the set, which counts as
            `d + 1` gradients of each candidate.

    Returns:
        The new candidates. For a `Result`, it returns a new `Result` that counts the work in
        `gradient_evaluations`.

    Examples:
        >>> import moeahv_jax as mo
        >>> problem = mo.Problem(lambda x: [x[0], 1 - x[0]], mo.Real([0], 1))
        >>> x = mo.hv_newton(problem, [[0.1], [0.2], [0.9]], ref=1.0)
        >>> [round(value, 3) for value in x[:, 0].tolist()]
        [0.25, 0.5, 0.75]

    References:
        Sosa Hernández, Schütze, Wang and others (2020), "The set-based hypervolume Newton method
        for bi-objective optimization", IEEE Transactions on Cybernetics 50(5). As cited by the
        MOEA-HV paper.
    """
    steps = check_count("steps", steps, 0, _MOST_STEPS)
    gradients = steps * (check_type(problem, Problem).n_var + 1)
    return _move(lambda *arguments: _newton_sets(*arguments, steps), problem, x, ref, gradients)
