"""What every algorithm has in common: its state, its hooks, and `init`, `ask` and `tell`."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scans import positions
from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._cache.users_code import holds_users_code
from moeahv_jax._util.arrays import Candidates, PyTree, Values, is_floating, is_traced
from moeahv_jax._util.checks import check_count, check_population_size
from moeahv_jax._util.pytree import Module, is_key, static
from moeahv_jax.algorithms.asked import in_asked_order, note_asked
from moeahv_jax.operators import users
from moeahv_jax.operators.base import Crossover, Mutation, Selection, Survival
from moeahv_jax.operators.far_points import first_ranges, with_demotions
from moeahv_jax.operators.population import (
    Population,
    as_population,
    evaluated,
    hashed,
    merge,
    pick,
)
from moeahv_jax.operators.survival import best_rows
from moeahv_jax.problems.differentiability import as_jacobian
from moeahv_jax.problems.precision import check_bounds, check_front, check_ranges
from moeahv_jax.problems.spaces import Space, SpaceLike, as_space, candidate_like


class State(NamedTuple):
    """The state of an algorithm between two steps.

    `x`, `f` and `violation` are shortcuts to the same attributes of its population.

    Attributes:
        space: the problem's search space.
        population: the `pop_size` current individuals. All of their objectives are minimised.
        steps: the number of calls of `tell` so far. In a chain, it counts within the current stage.
        memory: anything else that the algorithm keeps from step to step.
        first_ranges: the range of each objective in the first population, ignoring outliers.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> algorithm, space, key = mo.nsga2(4), mo.Real([0, 0], 1), jax.random.key(0)
        >>> x = space.sample(key, 4)
        >>> state = algorithm.init(key, space, x, f=x)
        >>> int(state.steps), state.violation.tolist()
        (0, [0.0, 0.0, 0.0, 0.0])
    """

    space: Space
    population: Population
    steps: Array
    memory: PyTree
    first_ranges: Any = jnp.inf

    @property
    def x(self) -> PyTree:
        return self.population.x

    @property
    def f(self) -> Array:
        return self.population.f

    @property
    def violation(self) -> Array:
        return self.population.violation


class Contest(NamedTuple):
    """Parents and children without their candidates, so that its shapes are those of no space.

    In a discrete space, `x` holds their hashes. The state has no space, and of the memory only what
    the choice of survivors reads.
    """

    state: State
    children: Population


class Verdict(NamedTuple):
    """What follows from a `Contest`."""

    violation: Array  # Of parents and children, with the far points and the copies demoted.
    rows: Array | None  # The survivors, unless the algorithm needs candidates to choose them.
    notes: PyTree  # For the next memory.


class Algorithm(Module, abc.ABC, declared=True):
    """An evolutionary algorithm, as an immutable pytree with the methods `init`, `ask` and `tell`.

    An algorithm never calls the objectives itself, and it minimises all of them.

    To write your own, subclass `Algorithm`, declare its settings as annotated fields, and implement
    `propose` and `survive` in JAX. The other hooks are optional. Fields of type `int`, `str` or
    `bool` are static. All other fields are pytree leaves, so you can vmap over them.

    By default the library handles bounds and constraints for you. It clips children to their
    bounds, and replaces a child that is still invalid by a parent. It gives an infeasible or failed
    individual finite objectives that every individual with less violation dominates, and it never
    lets such an individual survive instead of one with less violation. Four class attributes turn
    these defaults off, and a fifth requests gradients.

    Attributes:
        name: the name in results and tables. The default is the name of the class.
        pop_size: the population size.
        handles_constraints: if True, the hooks see the true objectives, including NaN, and the
            library does not correct the choice that `survive` makes. It must then prefer less
            violation.
        handles_padding: if True, a candidate may end in unused variables, so that problems of
            different sizes can share a compiled program. Only the first `space.size` variables are
            in use, and the others must be left as they are.
        needs_checks: if False, the values that the hooks return are used without clipping or
            checks. They must be valid children, exactly `pop_size` survivors, and a memory with
            unchanged shapes and dtypes.
        plain_jax: if False, the hooks are traced as part of the library's own program. In a run,
            their keys are then the library's cheaper random streams, which operators and
            `space.sample` accept but `jax.random` does not. The hooks also do not see the explicit
            axes of your mesh.
        needs_jacobian: if True, each child is evaluated with its gradients, and `survive` receives
            them as a fourth argument in the form that `tell` takes. They may hold NaN. Candidates
            are then never padded.

    Examples:
        >>> import jax, moeahv_jax as mo
        >>> class RandomSearch(mo.Algorithm):
        ...     def propose(self, key, state):
        ...         return state.space.sample(key, self.pop_size)
        ...     def survive(self, key, state, everyone):
        ...         survival = mo.operators.crowding_survival()
        ...         return survival(key, everyone, self.pop_size), state.memory
        >>> RandomSearch(50)
        RandomSearch(pop_size=50)
    """

    name: str = static(default="")
    pop_size: int = static(default=100)

    handles_constraints: ClassVar[bool] = False
    handles_padding: ClassVar[bool] = False
    needs_checks: ClassVar[bool] = True
    plain_jax: ClassVar[bool] = True
    needs_jacobian: ClassVar[bool] = False
    # Whether every evaluation counts: `start` sees all that are given, the first candidates all
    # differ, and runs keep a record and an archive.
    _is_frugal: ClassVar[bool] = False

    @property
    def batch_size(self) -> int:
        """The number of candidates that one `ask` returns. It divides `pop_size`."""
        return self.pop_size

    def check(self, space: Space) -> None:
        """Raise a `ValueError` if the algorithm cannot work on a space. This is an optional hook.

        Args:
            space: the problem's search space.
        """

    def start(self, key: Array, space: Space, population: Population) -> PyTree:
        """Create the algorithm's initial memory. This is an optional hook.

        Args:
            key: a JAX random key.
            space: the problem's search space.
            population: the first population, which has been evaluated.

        Returns:
            A pytree of arrays, which becomes `state.memory`.
        """
        return ()

    @abc.abstractmethod
    def propose(self, key: Array, state: State) -> PyTree:
        """Create the next children. Every subclass implements this hook.

        Args:
            key: a JAX random key.
            state: the current population and memory.

        Returns:
            A stack of `batch_size` children.
        """

    @abc.abstractmethod
    def survive(self, key: Array, state: State, everyone: Population) -> tuple[Array, PyTree]:
        """Choose the next population. Every subclass implements this hook.

        Args:
            key: a JAX random key.
            state: the same state that `propose` received.
            everyone: the population followed by the children. Two kinds of individuals appear as
                the most infeasible: far points that are best only by a rounding error, and
                duplicates in a discrete space.

        Returns:
            A pair of the survivors and the next memory. The survivors are `pop_size` row numbers,
            or a boolean for each row.
        """

    def without_constraints(self) -> "Algorithm":
        """Drop any work that is needed only for constraints. This is an optional hook.

        Returns:
            The algorithm to run on a problem without constraints. By default it is this algorithm.
        """
        return self

    def has_costly_step(self, n_obj: int) -> bool:
        """Say whether a step takes milliseconds even for a small population. This hook is optional.

        When `minimize` calls each step from Python, it advances several seeds in groups of eight,
        and fills a smaller group with copies. Runs with a costly step are advanced one at a time
        instead.

        Args:
            n_obj: the number of objectives.

        Returns:
            Whether the step is costly. By default it is if any operator or algorithm among the
            fields says so.
        """
        return Module.has_costly_step(self, n_obj)

    def init(
        self, key: Key, space: SpaceLike, x: Candidates, f: Values, violation: Values | None = None
    ) -> State:
        """Start from a population that you have evaluated.

        Candidates fail as in `tell`. Values that float32 cannot tell apart are refused, unless x64
        is enabled.

        Args:
            key: a JAX random key.
            space: the space of the candidates, or a dict of spaces.
            x: a stack of `pop_size` candidates. `moea_hv_surrogate` also takes more.
            f: their objectives to minimise, of shape `(pop_size, m)`.
            violation: the constraint violation of each candidate, which is 0 if it is feasible. By
                default all candidates are feasible.

        Returns:
            The first `State`.

        Examples:
            >>> import jax, moeahv_jax as mo
            >>> algorithm, space, key = mo.nsga2(4), mo.Real([0, 0], 1), jax.random.key(0)
            >>> x = space.sample(key, 4)
            >>> state = algorithm.init(key, space, x, f=x)
            >>> state.f.shape
            (4, 2)
        """
        check_bounds(space := as_space(space))
        algorithm = self.without_constraints() if violation is None else self
        given = as_population(space._as_arrays("x", x), f, violation)
        if _loses_digits(given):
            check_ranges("init", given.f)
        return _init(algorithm._without_breeding(), key, space, given)

    def ask(self, key: Key, state: State) -> PyTree:
        """Return the next candidates to evaluate.

        Args:
            key: a JAX random key.
            state: the state that `init` or `tell` returned.

        Returns:
            A stack of `batch_size` candidates.

        Examples:
            >>> import jax, moeahv_jax as mo
            >>> algorithm, space, key = mo.nsga2(4), mo.Real([0, 0], 1), jax.random.key(0)
            >>> x = space.sample(key, 4)
            >>> state = algorithm.init(key, space, x, f=x)
            >>> algorithm.ask(key, state).shape
            (4, 2)
        """
        return note_asked(state.steps, _ask(self._without_survival(), key, state))

    def tell(
        self,
        key: Key,
        state: State,
        x: Candidates,
        f: Values,
        violation: Values | None = None,
        *,
        jacobian: PyTree = None,
    ) -> State:
        """Update the population with evaluated candidates.

        A candidate that is outside the space, or has NaN or an infinity among its values, counts
        as failed and loses to all others. Values whose front would collapse in float32 are refused,
        unless x64 is enabled.

        Args:
            key: a JAX random key.
            state: the state that `init` or `tell` returned.
            x: the candidates that `ask` returned, in any order. If your own `jit` holds either
                call, keep their order.
            f: their objectives to minimise, of shape `(batch_size, m)`.
            violation: the constraint violation of each candidate, which is 0 if it is feasible. By
                default all candidates are feasible.
            jacobian: the gradients of those objectives, of shape `(batch_size, m, ...)`, as
                `jax.vmap(jax.jacrev(objectives))(x)` returns them. One extra row may hold the
                gradient of the violation. For a dict of spaces, pass a dict with None for the
                discrete parts. An algorithm without `needs_jacobian` ignores this argument.

        Returns:
            The next `State`.

        Examples:
            >>> import jax, moeahv_jax as mo
            >>> algorithm, space, key = mo.nsga2(4), mo.Real([0, 0], 1), jax.random.key(0)
            >>> x = space.sample(key, 4)
            >>> state = algorithm.init(key, space, x, f=x)
            >>> x = algorithm.ask(key, state)
            >>> int(algorithm.tell(key, state, x, f=x).steps)
            1
        """
        given = as_population(state.space._as_arrays("x", x), f, violation)
        if self.needs_jacobian:
            jacobian = as_jacobian(self.name, state.space, jacobian, given.f.shape)
        if _loses_digits(given) and not is_traced(state):
            check_front("tell", given.f[given.violation <= 0], state.first_ranges)
        slopes = jacobian if self.needs_jacobian else None
        given, slopes = in_asked_order(state.steps, given.x, (given, slopes))
        return _tell(self._without_breeding(), key, state, given, slopes)

    def _first_state(
        self, key: Key, space: Space, everyone: Population, aux: PyTree = None
    ) -> tuple[State, PyTree]:
        """`init` of `pop_size` or more individuals that need no checks, and the aux of the best."""
        population = everyone
        if len(everyone.f) > self.pop_size:
            population, aux = pick((everyone, aux), best_rows(everyone, self.pop_size))
        memory = self._begin(key, space, everyone if self._is_frugal else population)
        return State(space, population, jnp.int32(0), memory, first_ranges(population)), aux

    def _users_work(self, key: Key, state: State, children: Population, jacobian: PyTree) -> Any:
        """The results of those parts of a step that hold a user's code, to trace them by."""
        breeder, keeper = self._without_survival(), self._without_breeding()
        told = holds_users_code(keeper) and (
            _init(keeper, key, state.space, state.population),
            _tell(keeper, key, state, children, jacobian),
        )
        return holds_users_code(breeder) and _ask(breeder, key, state), told

    def _check_fields(self) -> None:
        Module._check_fields(self)
        vars(self)["pop_size"] = check_count("pop_size", self.pop_size, 2)
        if self.pop_size % check_count("batch_size", self.batch_size, 1):
            raise ValueError(
                f"batch_size must divide pop_size, got {self.batch_size} and {self.pop_size}"
            )

    @property
    def _takes_padding(self) -> bool:
        """Whether it handles padding, and so do its stages. An operator of the user's does not."""
        return (
            self.handles_padding
            and not self.needs_jacobian
            and all(
                part._takes_padding if isinstance(part, Algorithm) else not holds_users_code(part)
                for part in self._parts()
            )
        )

    def _without_breeding(self) -> "Algorithm":
        """All that `init` and `tell` need of this algorithm."""
        return users.without_unused(self, (Selection, Crossover, Mutation))

    def _without_survival(self) -> "Algorithm":
        """All that `ask` needs of it."""
        return users.without_unused(self, (Survival,))

    def _check(self, space: Space) -> None:
        check_population_size(self.pop_size, space.n_var)
        self.check(space)

    def _for_hooks(self, population: Population) -> Population:
        """A population as the hooks see it."""
        return population if self.handles_constraints else users.penalised(population)

    def _call_hook(self, hook: Callable[..., Any], key: Key, *arguments: Any) -> Any:
        if self.plain_jax:
            return users.call_users(f"{self.name}.{hook.__name__}", hook, key, *arguments)
        return hook(key, *arguments)

    def _begin(self, key: Key, space: Space, population: Population) -> PyTree:
        memory = self._call_hook(self.start, key, space, self._for_hooks(population))
        if self.needs_checks and any(map(is_key, jax.tree.leaves(memory))):
            raise TypeError(
                f"{self.name}'s memory must hold no random key; each hook gets a new one"
            )
        # A Python number would be weakly typed at first, and not later.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), memory)

    def _propose(self, key: Key, state: State) -> PyTree:
        shown = state._replace(population=self._for_hooks(state.population))
        children = self._call_hook(self.propose, key, shown)
        if not self.needs_checks:
            return children
        parents = jax.tree.map(lambda x: x[: self.batch_size], state.x)
        return users.valid_children(f"{self.name}.propose", state.space, children, parents)

    def _survivors(
        self, key: Key, state: State, everyone: Population, jacobian: PyTree = None
    ) -> tuple[Array, PyTree]:
        """The survivors' numbers or flags, and the next memory."""
        role, shown = f"{self.name}.survive", self._for_hooks(everyone)
        if not self.handles_constraints:
            # The penalties of parents and children must be comparable.
            state = state._replace(population=jax.tree.map(lambda a: a[: self.pop_size], shown))
        outcome = self._call_hook(
            self.survive, key, state, shown, *[jacobian] * self.needs_jacobian
        )
        if not isinstance(outcome, tuple) or len(outcome) != 2:
            raise TypeError(
                f"{role} must return the survivors and the memory, such as state.memory"
            )
        rows, memory = outcome
        if self.needs_checks:
            rows = users.as_rows(role, rows, self.pop_size, len(everyone.f))
            memory = _like(role, memory, state.memory)
        if not self.handles_constraints:
            rows = users.feasible_first(_row_numbers(rows, self.pop_size), everyone.violation)
        return rows, memory

    def _judge(self, space: Space) -> "Algorithm | None":
        """The algorithm for `verdict_of`, if it can choose survivors without their candidates."""
        return None

    def _memory_for_choice(self, state: State) -> PyTree:
        """The arrays of the memory that a judge reads, with its populations `hashed`."""
        return state.memory

    def _choose(self, key: Key, state: State, everyone: Population) -> tuple[Array, PyTree]:
        """A judge's survivors and notes, from the state and the individuals of a `Contest`."""
        return self._call_hook(self.survive, key, state, everyone)

    def _next_memory(
        self, key: Key, state: State, everyone: Population, verdict: Verdict, jacobian: PyTree
    ) -> PyTree:
        """The memory after a judge's choice, for which the candidates are there again."""
        return verdict.notes

    def _conclude(
        self, key: Key, state: State, everyone: Population, verdict: Verdict, jacobian: PyTree
    ) -> tuple[Array, PyTree]:
        """The survivors' row numbers, and the next memory."""
        everyone = everyone._replace(violation=verdict.violation)
        if verdict.rows is not None:
            return verdict.rows, self._next_memory(key, state, everyone, verdict, jacobian)
        rows, memory = self._survivors(key, state, everyone, jacobian)
        return _row_numbers(rows, self.pop_size), memory

    def _next_state(
        self, key: Key, state: State, children: Population, verdict: Verdict, jacobian: PyTree
    ) -> tuple[State, Array]:
        """The state after a step, and the rows of parents and children that its population has."""
        everyone = merge(state.population, children)
        rows, memory = self._conclude(key, state, everyone, verdict, jacobian)
        population = everyone.take(rows)
        return state._replace(population=population, steps=state.steps + 1, memory=memory), rows


class LowLevelAlgorithm(Algorithm):
    """An algorithm that turns all defaults off, for speed. It keeps their promises by itself."""

    handles_constraints = True
    handles_padding = True
    needs_checks = False
    plain_jax = False


class JudgingAlgorithm(LowLevelAlgorithm):
    """An algorithm whose `survive` is `_choose`, without candidates, and then `_next_memory`."""

    def _judge(self, space: Space) -> Algorithm:
        return self._without_breeding()

    def survive(
        self, key: Key, state: State, everyone: Population, jacobian: PyTree = None
    ) -> tuple[Array, PyTree]:
        judge = self._judge(state.space)
        flags, notes = judge._choose(key, *contest_of(judge, state, everyone))
        verdict = Verdict(everyone.violation, rows := _row_numbers(flags, self.pop_size), notes)
        return rows, self._next_memory(key, state, everyone, verdict, jacobian)


def _row_numbers(rows: Array, count: int) -> Array:
    return positions(rows, count) if rows.dtype == bool else rows.astype(jnp.int32)


def contest_of(judge: Algorithm | None, state: State, children: Population) -> Contest:
    """In a continuous space this only picks arrays, and so serves stacked runs too."""
    parents, children = (hashed(state.space, rows) for rows in (state.population, children))
    memory = judge and judge._memory_for_choice(state)
    return Contest(State(None, parents, state.steps, memory, state.first_ranges), children)  # type: ignore[arg-type]


def verdict_of(judge: Algorithm | None, key: Key, contest: Contest) -> Verdict:
    """The part of survival that is the same for every problem with these sizes."""
    state, size = contest.state, len(contest.state.f)
    everyone = with_demotions(merge(state.population, contest.children), size, state.first_ranges)
    if judge is None:
        return Verdict(everyone.violation, None, None)
    rows, notes = judge._choose(key, state, everyone)
    return Verdict(everyone.violation, _row_numbers(rows, size), notes)


def _like(role: str, memory: PyTree, first: PyTree) -> PyTree:
    got, wanted = (jax.tree.map(jnp.shape, tree) for tree in (memory, first))
    if got != wanted:
        raise ValueError(f"{role} must return a memory like that of start, {wanted}; got {got}")
    return jax.tree.map(functools.partial(_of_dtype, role), memory, first)


def _of_dtype(role: str, value: Any, first: Array) -> Array:
    if jnp.result_type(value, first) != first.dtype:
        raise ValueError(
            f"{role} turns a {first.dtype} of start's memory into {jnp.result_type(value)}"
        )
    return jnp.asarray(value, first.dtype)


def _loses_digits(given: Population) -> bool:
    wide = isinstance(given.f, np.ndarray) and given.f.dtype in (np.float64, np.int64)
    return wide and not jax.enable_x64.value and isinstance(given.violation, np.ndarray)


def _typed(space: Space, count: int, given: Population) -> Population:
    """The given individuals in the state's types. Those outside the space fail."""
    like = candidate_like(space)
    x = jax.tree.map(lambda one, part: jnp.asarray(part, one.dtype), like, given.x)
    for one, part in zip(jax.tree.leaves(like), jax.tree.leaves(x), strict=True):
        if part.shape != (count, *one.shape):
            raise ValueError(f"x must have shape {(count, *one.shape)}, got {part.shape}")
    if len(given.f) != count:
        raise ValueError(f"f must have shape ({count}, m) with m >= 2, got {given.f.shape}")
    # A fraction must not pass for the integer that it has been cut to.
    uncut = jax.tree.map(lambda new, old: new if is_floating(new.dtype) else old, x, given.x)
    return evaluated(x, given.f, jnp.where(space._contains(uncut), given.violation, jnp.inf))


# The three steps are compiled here, so that they are fast when called bare.
@backend_jit
def _init(algorithm: Algorithm, key: Key, space: Space, given: Population) -> State:
    algorithm._check(space)
    space = jax.tree.map(jnp.asarray, space)
    count = max(algorithm.pop_size, algorithm._is_frugal * len(given.f))
    return algorithm._first_state(key, space, _typed(space, count, given))[0]


@backend_jit
def _ask(algorithm: Algorithm, key: Key, state: State) -> PyTree:
    return algorithm._propose(key, state)


@backend_jit
def _tell(
    algorithm: Algorithm, key: Key, state: State, given: Population, jacobian: PyTree
) -> State:
    children = _typed(state.space, algorithm.batch_size, given)
    if children.f.shape[1] != state.f.shape[1]:
        raise ValueError(f"f has shape {children.f.shape}; the population's is {state.f.shape}")
    judge = algorithm._judge(state.space)
    verdict = verdict_of(judge, key, contest_of(judge, state, children))
    return algorithm._next_state(key, state, children, verdict, jacobian)[0]
