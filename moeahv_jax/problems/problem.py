"""A problem: objectives and constraints over a space."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from moeahv_jax._backend import random
from moeahv_jax._cache.traces import Trace, trace_of
from moeahv_jax._cache.users_code import check_repeatable
from moeahv_jax._util.arrays import Candidates, Flags, Numbers, PyTree, is_traced
from moeahv_jax._util.checks import MOST_OBJECTIVES, check_count, check_key, check_within
from moeahv_jax._util.objectives import (
    Names,
    as_maximize,
    check_position_is_clear,
    flags_of,
    flip,
    maximized_names,
    were_sorted,
)
from moeahv_jax._util.pytree import as_static, pytree, replace, static
from moeahv_jax.problems import functions
from moeahv_jax.problems import host as on_host
from moeahv_jax.problems.evaluation import AuxForm, Evaluation, form_of
from moeahv_jax.problems.functions import Function, Functions, host_precision, takes_key
from moeahv_jax.problems.overflow import check_overflow
from moeahv_jax.problems.precision import check_data
from moeahv_jax.problems.spaces import (
    Real,
    Space,
    SpaceLike,
    as_space,
    candidate_like,
    map_parts,
    parts_of,
)
from moeahv_jax.problems.traced import Traced

# What an algorithm is told of objectives that were skipped. NaN would be a failure.
SKIPPED = float(np.finfo(np.float32).max)


def as_stack(space: Space, x: Any, label: str = "x") -> tuple[Any, tuple[int, ...]]:
    """Candidates with one batch axis, and the batch shape that they came in."""
    like, x = candidate_like(space), space._as_arrays(label, x)
    ones, parts = jax.tree.leaves(like), jax.tree.leaves(x)
    batch = parts[0].shape[: max(parts[0].ndim - ones[0].ndim, 0)] if parts else ()
    wanted, got = (map_parts(lambda part: part.shape, tree) for tree in (like, x))
    if got != map_parts(lambda shape: batch + shape, wanted):
        raise ValueError(f"a candidate has shape {wanted}, but {label} has {got}")
    return jax.tree.map(lambda one, part: part.reshape(-1, *one.shape), like, x), batch


@pytree
class Problem:
    """A multi-objective problem: objectives, a search space, and optional constraints.

    A problem is an immutable pytree whose leaves are its bounds and `params`. Problems that differ
    only in those share compiled code, and you can vmap over them.

    Args:
        objectives: a JAX function that takes one candidate and returns two or more values, as a
            list, an array or a dict by name. The order of a dict is the order of the columns in
            results. If the function returns NaN or an infinity, the candidate counts as failed and
            loses to all others.
        space: the search space. With a dict of spaces, a candidate is a dict with the same keys.
        constraints: a function that takes a candidate. The candidate is feasible if all returned
            values are at most 0, and its violation is the sum of the positive values.
        maximize: the names of the objectives to maximise, True for all, or a boolean for each
            objective.
        params: a pytree of arrays that all functions receive as their second argument.
        name: the name in summaries and tables. The default is the name of the function.
        host: whether the functions are plain Python instead of JAX. They then receive NumPy
            candidates, and may return a single NaN for a failure. Candidates, values and aux are
            then float64, whatever JAX's precision.
        executor: with `host`, a `concurrent.futures` executor that evaluates candidates in
            parallel.
        n_obj: the number of objectives. If it is left out, a host problem learns it from its first
            evaluation.
        version: your own label for what the functions compute, such as a simulator's release. Saved
            values are reused whenever the label is the same. Without a label, the saved individuals
            of a host problem are evaluated again before they are used.
        has_constraints: whether `objectives` returns the pair `(objectives, constraints)`.
        vectorized: whether the functions take a stack of `k` candidates and return a row for each.
        equalities: a function like `constraints`, whose values must be 0.
        equality_tolerance: how far from 0 the equalities may be. Any excess is added to the
            violation.
        repair: a function that maps a candidate to the one that is evaluated and kept instead. It
            should leave a repaired candidate unchanged.
        noisy: whether `objectives` receives a fresh JAX key as `key=` in each call. Constraints and
            equalities receive one too if they have an argument of that name. On the host it is a
            NumPy array of two words, which `numpy.random.default_rng` and `jax.random` both accept.
        skip_infeasible: with `host`, whether to skip `objectives` for candidates that violate
            `constraints` or `equalities`. Those candidates get NaN objectives, but do not count as
            failed.
        memoize: with `host` and a space without real variables, whether equal candidates are
            evaluated only once. Ask for it only if the function always gives the same answer, even
            when it fails. The option has no effect on a `noisy` problem.
        has_aux: whether `objectives` returns `(objectives, aux)`, or
            `(objectives, constraints, aux)` with `has_constraints`. The aux is a pytree of numbers
            and arrays that has the same shapes for every candidate. Results keep it with each
            individual.

    Examples:
        >>> from moeahv_jax import Real
        >>> problem = Problem(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], Real([-5], [5]))
        >>> problem.evaluate([[0.0], [1.0]]).tolist()
        [[0.0, 4.0], [1.0, 1.0]]
        >>> tyre = Problem(lambda x: {"wear": x**2, "grip": x}, Real(0, 1), maximize=["grip"])
        >>> tyre.objective_names, tyre.maximize
        (('wear', 'grip'), (False, True))
    """

    objectives: Function = static()
    constraints: Function | None = static()
    equalities: Function | None = static()
    equality_tolerance: float = static()
    repair: Function | None = static()
    has_constraints: bool = static()
    vectorized: bool = static()
    noisy: bool = static()
    maximize: tuple[bool, ...] = static()  # A single flag while the number is not known.
    name: str = static()
    host: bool = static()
    executor: Executor | None = static()
    skip_infeasible: bool = static()
    memoize: bool = static()  # Whether that applies.
    version: str | None = static()
    has_aux: bool = static()
    # A problem on the host learns the next two from its first evaluation.
    objective_names: Names | None = static()
    _aux_form: AuxForm | None = static()
    _maximized: Names | None = static()  # If `maximize` was given as names.
    _scratch: int = static()  # About the bytes that evaluating one candidate takes in JAX.
    space: Space
    params: PyTree

    def __init__(
        self,
        objectives: Function,
        space: SpaceLike,
        *,
        constraints: Function | None = None,
        maximize: Flags | Collection[str] = False,
        params: PyTree = None,
        name: str | None = None,
        host: bool = False,
        executor: Executor | None = None,
        n_obj: int | None = None,
        version: str | None = None,
        has_constraints: bool = False,
        vectorized: bool = False,
        equalities: Function | None = None,
        equality_tolerance: float = 1e-4,
        repair: Function | None = None,
        noisy: bool = False,
        skip_infeasible: bool = False,
        memoize: bool = False,
        has_aux: bool = False,
    ) -> None:
        optional = {"constraints": constraints, "equalities": equalities, "repair": repair}
        vars(self).update(
            objectives=as_static("objectives", objectives),
            **{role: None if f is None else as_static(role, f) for role, f in optional.items()},
            equality_tolerance=float(check_within("equality_tolerance", equality_tolerance, 0)),
            has_constraints=bool(has_constraints),
            vectorized=bool(vectorized),
            noisy=bool(noisy),
            name=str(name or getattr(objectives, "__name__", "problem")),
            host=bool(host),
            executor=executor,
            skip_infeasible=bool(skip_infeasible),
            version=None if version is None else str(version),
            space=as_space(space),
            params=params,
            has_aux=bool(has_aux),
            objective_names=None,
            _aux_form=None,
            _maximized=maximized_names(maximize) or None,
            _scratch=0,
        )
        discrete = not any(isinstance(part, Real) for part in parts_of(self.space))
        vars(self).update(memoize=bool(memoize and host and discrete and not noisy))
        self._check_options()
        m = None if n_obj is None else check_count("n_obj", n_obj, 2, MOST_OBJECTIVES)
        flags: Any = maximize if maximized_names(maximize) is None else False
        jaxpr = None if host else self._first_trace()
        if jaxpr is not None:
            m = functions.check_objectives_shape(jaxpr.out_avals[0].shape[self.vectorized :], m)
        m = m or np.size(flags)
        if self._maximized and not host:
            flags = flags_of(self._maximized, self.objective_names)
        vars(self).update(maximize=tuple(np.asarray(as_maximize(flags, m)).tolist()))
        if not host and not self._maximized and len(set(self.maximize)) > 1:
            check_position_is_clear("maximize", flags, self.objective_names, self._keys_were_sorted)
        if jaxpr is not None and not is_traced(self.space, self.params):
            self._check_arithmetic(jaxpr)

    def _check_options(self) -> None:
        if self.executor is not None and not (self.host and hasattr(self.executor, "map")):
            raise TypeError("executor must be a concurrent.futures executor, and needs host=True")
        if self.executor is not None and self.vectorized:
            raise ValueError("a vectorized function gets a whole stack, so it takes no executor")
        if self.skip_infeasible and not self.host:
            raise ValueError("skip_infeasible needs host=True; JAX evaluates a whole stack at once")
        if self.skip_infeasible and self.constraints is None and self.equalities is None:
            raise ValueError("skip_infeasible needs constraints= or equalities= to decide by")
        if self.noisy:
            functions.check_takes_key(self.objectives)

    def _first_trace(self) -> Jaxpr:
        """Trace the functions, and note what they return."""
        functions.check_params(self.params)
        roles, traces = ("objectives", "constraints", "equalities", "repair"), list[Jaxpr]()

        def outcome(*functions: Function | None) -> str:
            problem = replace(self, **dict(zip(roles, functions, strict=True)))
            traces.append(problem._in_jax.jaxpr(self.params))
            return trace_of(traces[-1]).digest()

        remedy = "pass noisy=True and draw from the `key` that it then gets, or pass host=True"
        check_repeatable(repr(self.name), remedy, outcome, *(getattr(self, r) for r in roles))
        names, aux_form = self._in_jax.outputs(self.params)
        vars(self).update(objective_names=names, _aux_form=aux_form)
        vars(self).update(_scratch=self._in_jax.scratch_of(traces[0]))
        return traces[0]

    def _check_arithmetic(self, jaxpr: Jaxpr) -> None:
        """Refuse functions whose integers or floats are too narrow. Only suspects are evaluated."""
        if not (trace := trace_of(jaxpr)).opaque and not trace.calls_host:
            check_overflow(self.name, jaxpr, self.space, self.params, self._scratch)
            check_data(self)

    @property
    def _keys_were_sorted(self) -> bool:
        """Whether `objective_names` may be in JAX's order, and not in the user's."""
        return were_sorted(self.objectives, self.objective_names)

    @property
    def n_obj(self) -> int | None:
        """The number of objectives; None for a problem on the host that has not stated it."""
        return len(self.maximize) if len(self.maximize) > 1 else None

    @property
    def n_var(self) -> int:
        """The number of variables."""
        return self.space.n_var

    def evaluate(self, x: Candidates, *, key: Array | None = None) -> Numbers:
        """Compute the objectives of candidates, after repairing them if the problem has a `repair`.

        Args:
            x: candidates of shape `(..., d)`, or a dict of such arrays. For `Weights`, you may also
                pass models.
            key: a JAX random key, which a `noisy` problem needs.

        Returns:
            The objectives, of shape `(..., m)`. Maximised objectives are not negated.

        Examples:
            >>> import moeahv_jax as mo
            >>> mo.get_problem("zdt1", n_var=2).evaluate([0.25, 0]).tolist()
            [0.25, 0.5]
        """
        return self._values(x, self._keys_for(x, key)).f

    def violation(self, x: Candidates, *, key: Array | None = None) -> Numbers:
        """Compute the total constraint violation of candidates.

        Args:
            x: candidates, as in `evaluate`.
            key: a JAX random key, which a `noisy` problem needs.

        Returns:
            The violation of each candidate, of shape `(...)`. It is 0 for a feasible one.

        Examples:
            >>> import moeahv_jax as mo
            >>> problem = Problem(lambda x: x, mo.Real([0, 0], 1), constraints=lambda x: x[0] - 0.5)
            >>> problem.violation([[0.25, 0], [0.75, 0]]).tolist()
            [0.0, 0.25]
        """
        joint = self.host or self.has_constraints
        keyed = joint or takes_key(self.constraints) or takes_key(self.equalities)
        return self._values(
            x, self._keys_for(x, key) if keyed else None, objectives=joint
        ).violation

    def pareto_front(self) -> np.ndarray:
        """Return points on the true Pareto front, which is known only for test problems.

        Returns:
            An array of shape `(k, m)`.

        Examples:
            >>> import moeahv_jax as mo
            >>> mo.get_problem("zdt5").pareto_front().shape
            (31, 2)
        """
        raise ValueError(f"the true front of {self.name!r} is not known")

    @property
    def has_front(self) -> bool:
        """Whether `pareto_front` is known."""
        return type(self).pareto_front is not Problem.pareto_front

    @property
    def _functions(self) -> Functions:
        return Functions(*(getattr(self, name) for name in Functions._fields))

    @property
    def _is_constrained(self) -> bool:
        return self._functions.is_constrained

    @property
    def _in_jax(self) -> Traced:
        found = self._scratch, self.objective_names, self._aux_form
        return Traced(self._functions, self.repair, self.vectorized, self.space, *found)

    @property
    def _outputs(self) -> on_host.Outputs:
        return on_host.Outputs(self.n_obj, self.objective_names, self._aux_form)

    def _blank_aux(self, batch: tuple[int, ...], numpy: Any = np) -> PyTree:
        """Zeros for the aux of a stack; None if the problem has none."""
        like = self._aux_form and self._aux_form.like(batch)
        return jax.tree.map(lambda a: numpy.zeros(a.shape, a.dtype), like)

    def _trace(self) -> Trace:
        """What the functions of a JAX problem compute at this moment."""
        return trace_of(self._in_jax.jaxpr(self.params))

    def _with_n_obj(self, n_obj: int) -> "Problem":
        """This problem with its number of objectives settled."""
        return self if self.n_obj else replace(self, maximize=self.maximize * n_obj)

    def _with_inferred_outputs(self, f: Any, names: Names | None, aux: PyTree) -> "Problem":
        """A problem on the host, with what a stack of its values shows of its outputs."""
        if not self.host:
            return self
        problem = self._with_n_obj(np.shape(f)[-1])
        names = self.objective_names or (tuple(names) if names else None)
        return replace(
            problem,
            objective_names=names,
            maximize=flags_of(self._maximized, names) if self._maximized else problem.maximize,
            _aux_form=self._aux_form or form_of(aux if self.has_aux else None, np.ndim(f) - 1),
        )

    def _keys_for(self, x: Any, key: Array | None) -> Array | None:
        """The words of a key for each candidate, if the problem takes any."""
        if not self.noisy:
            return None
        if key is None:
            raise TypeError(f"{self.name!r} is noisy, so pass key=, such as jax.random.key(0)")
        batch = as_stack(self.space, x)[1]
        return random.key_words(check_key(key), math.prod(batch)).reshape(*batch, 2)

    def _values(
        self, x: Any, keys: Any = None, memo: on_host.Memo | None = None, objectives: bool = True
    ) -> Evaluation:
        """In the user's signs, with one call of each function for each candidate."""
        stack, batch = as_stack(self.space, x)
        words = keys.reshape(-1, 2) if self.noisy and keys is not None else None
        if not self.host:
            values = self._values_in_jax(stack, words, objectives)
        elif is_traced(x):
            raise TypeError(f"{self.name!r} runs on the host, outside jit and vmap; use minimize")
        else:
            # A run's noise must not depend on the other runs, so each gets a stack of its own.
            size = math.prod(batch[-1:] if self.noisy else batch) if self.vectorized else None
            with host_precision():
                values = self._values_on_host(stack, jax.device_get(words), size, memo)
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), values)

    def _values_in_jax(
        self, x: PyTree, words: Any, objectives: bool = True, jacobian: bool = False
    ) -> Evaluation:
        x = jax.tree.map(lambda one, a: jnp.asarray(a, one.dtype), candidate_like(self.space), x)
        params = jax.tree.map(jnp.asarray, self.params)
        x, valid = (x, None) if self.repair is None else self._in_jax.repaired(x, params)
        if jacobian:
            f, violation, aux, slopes = self._in_jax.jacobians(x, words, params, len(self.maximize))
        else:
            (f, violation, aux), slopes = self._in_jax.values(x, words, params, objectives), None
        if f is not None and valid is not None:
            f = jnp.where(valid[:, None], f, jnp.nan)
        return Evaluation(x, f, violation, jacobian=slopes, aux=aux)

    def _values_on_host(
        self, x: PyTree, words: Any, stack_size: int | None, memo: on_host.Memo | None
    ) -> Evaluation:
        if self.repair is not None:
            x = on_host.repaired(self.repair, self.space, self.params, x)
        unchecked = len(set(self.maximize)) > 1 and self.objective_names is None
        simulator = on_host.Simulator(
            self._functions,
            self.params,
            self.skip_infeasible,
            self._maximized,
            unchecked,
            self.n_obj,
        )
        outcomes = on_host.outcomes(
            simulator, self.space, x, words, self.executor, stack_size, memo
        )
        return on_host.collect(x, outcomes, self._outputs)

    def _minimised(self, values: Evaluation) -> Evaluation:
        """The values as an algorithm gets them: minimised, and finite where they were skipped."""
        f = flip(values.f, self.maximize)
        if self.skip_infeasible:
            skipped = np.isnan(f).all(axis=-1) & (values.violation > 0)
            f = np.where(skipped[..., None], SKIPPED, f)
        return values._replace(f=f)

    def _in_users_signs(self, f: Any) -> Any:
        """The inverse of `_minimised`, for the objectives."""
        return flip(np.where(f == SKIPPED, np.nan, f) if self.skip_infeasible else f, self.maximize)

    def _minimised_values(
        self, x: Any, keys: Any = None, memo: on_host.Memo | None = None
    ) -> Evaluation:
        return self._minimised(self._values(x, keys, memo))

    def _for_algorithm(self, x: PyTree, keys: Any, jacobian: bool) -> Evaluation:
        """`_minimised_values` of one stack in JAX, perhaps with their Jacobians."""
        if not jacobian:
            return self._minimised_values(x, keys)
        values = self._values_in_jax(x, keys if self.noisy else None, jacobian=True)
        flags = (*self.maximize, False)[: len(self.maximize) + self._is_constrained]

        def minimised(rows: Array) -> Array:
            return jnp.moveaxis(flip(jnp.moveaxis(rows, 1, -1), flags), -1, 1)

        return self._minimised(values)._replace(jacobian=jax.tree.map(minimised, values.jacobian))

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n_var={self.n_var}, n_obj={self.n_obj})"


@pytree
class KnownProblem(Problem):
    """A test problem, whose true front is known."""

    front: Callable[[], np.ndarray] = static()

    def __init__(self, *arguments: Any, front: Callable[[], np.ndarray], **options: Any) -> None:
        Problem.__init__(self, *arguments, **options)
        vars(self).update(front=front)

    def pareto_front(self) -> np.ndarray:
        return self.front()
