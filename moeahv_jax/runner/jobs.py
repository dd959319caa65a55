"""The jobs of a call: each algorithm on each problem, to be run for every seed."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._backend.device import ASSUMED_MEMORY, Target, target_context
from moeahv_jax._cache.traces import Trace, trace_of
from moeahv_jax._util.notices import warn
from moeahv_jax._util.objective_names import Names
from moeahv_jax._util.pytree import replace
from moeahv_jax._util.stacks import signature
from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.metrics import Metrics, metrics_for
from moeahv_jax.operators.population import Population
from moeahv_jax.problems.differentiability import why_not_differentiable
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.problems.functions import host_precision
from moeahv_jax.problems.host import Memo
from moeahv_jax.problems.identity import Identity, identity_of
from moeahv_jax.problems.precision import check_bounds
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.spaces import Real, candidate_like, map_spaces
from moeahv_jax.result import Result
from moeahv_jax.runner.arguments import Plan
from moeahv_jax.runner.initial import Initial, InitialPopulation, as_initial
from moeahv_jax.runner.noise import draws_for
from moeahv_jax.runner.step import key_of_seed


def specialised(algorithm: Algorithm, problem: Problem) -> Algorithm:
    """An algorithm as it runs on a problem."""
    return algorithm if problem._is_constrained else algorithm.without_constraints()


def check_fit(problem: Problem, algorithm: Algorithm) -> None:
    """Refuse an algorithm that cannot run on a problem."""
    algorithm._check(problem.space)
    if algorithm.needs_jacobian and (why := why_not_differentiable(problem)):
        raise ValueError(
            f"{algorithm.name} needs gradients, but {why}; moea_hv_plus and moea_hv_es need none"
        )


def trace_of_users_work(problem: Problem, algorithm: Algorithm, n_obj: int) -> Trace:
    """What the user's code within an algorithm does on a problem. It is alike on all devices."""
    algorithm, space = specialised(algorithm, problem), problem.space
    size, count, rows = algorithm.pop_size, algorithm.batch_size, n_obj + problem._is_constrained

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))

    def stack(count: int) -> Population:
        x = jax.tree.map(lambda a: a.update(shape=(count, *a.shape)), candidate_like(space))
        return Population(x, like(count, n_obj), like(count))

    def slopes(part: Any) -> Any:
        return like(count, rows, *part.shape) if isinstance(part, Real) else None

    key = key_of_seed(np.uint32(0))
    with host_precision(problem.host), target_context(Target(False, ASSUMED_MEMORY)):
        state = jax.eval_shape(algorithm._first_state, key, space, stack(size))
        jacobian = map_spaces(slopes, space) if algorithm.needs_jacobian else None
        work = jax.make_jaxpr(lambda *arguments: algorithm._users_work(*arguments))
        return trace_of(work(key, state, stack(count), jacobian))


class Job(NamedTuple):
    """One algorithm on one problem."""

    number: int  # Its place among the results of the call.
    problem: Problem
    algorithm: Algorithm
    initial: InitialPopulation | None
    first_cost: int  # The evaluations that the first population takes of the budget.
    metrics: Metrics | None
    identity: Identity
    memo: Memo | None  # A problem's jobs share it.
    # Of a noisy problem on the host: some of its first evaluations, and their keys.
    first_draws: tuple[Evaluation, np.ndarray] | None = None

    def program_key(self) -> Hashable:
        """Equal for jobs that can share a program. Checkpoints hold the runs in these groups."""
        problem, algorithm = self.problem, specialised(self.algorithm, self.problem)
        if problem.host:
            return self.number
        padded = algorithm._takes_padding and self.initial is None
        space = problem.space._kind() if padded else signature(problem.space)
        jacobian_rows = algorithm.needs_jacobian and problem._is_constrained
        outputs = problem.n_obj, jacobian_rows, problem._aux_form
        return outputs, space, signature(algorithm), self.first_cost

    def settled(self, f: Any, names: Names | None, aux: Any, plan: Plan) -> "Job":
        """This job, once a stack of values has shown what a problem on the host returns."""
        if not self.problem.host:
            return self
        with host_precision():
            problem = self.problem._settled(f, names, aux)
        return self._replace(problem=problem, metrics=_metrics(problem, plan))


def _metrics(problem: Problem, plan: Plan) -> Metrics | None:
    """A problem on the host may not know its names yet, and then has those of `ref` for now."""
    if isinstance(plan.ref, Mapping) and problem.host and problem.objective_names is None:
        problem = replace(problem, objective_names=tuple(plan.ref))
    return metrics_for(problem, plan.ref) if plan.history else None


def _first_cost(given: InitialPopulation | None, is_result: bool, size: int, plan: Plan) -> int:
    cost = size if given is None else given.cost(size)
    if given is not None and is_result and not plan.affords(cost):
        # Evaluating a result again is our precaution, and must not fail the call.
        cost = given._replace(free=True).cost(size)
    generations, rest = plan.budget(cost, size)  # It refuses a budget that is too small.
    if given is None and generations == 0 and plan.generations != 0 and 2 * rest < size:
        warn(
            f"the first population takes {cost:,} of the {plan.evaluations:,} evaluations, so this "
            "is a random search; give the algorithm a smaller pop_size, or raise evaluations"
        )
    return cost


def make_jobs(
    problems: Sequence[Problem],
    algorithms: Sequence[Sequence[Algorithm]],
    plan: Plan,
    initial: Initial | None = None,
) -> list[Job]:
    """Check that each problem's own list of algorithms can run on it. This runs no host code."""
    jobs: list[Job] = []
    for problem, own in zip(problems, algorithms, strict=True):
        if problem.host and jax.process_count() > 1:
            raise ValueError(
                "a host problem cannot run under jax.distributed; give it an executor instead"
            )
        if problem.host and plan.fuse:
            raise ValueError(
                f"fuse=True compiles the objectives into the loop, but {problem.name!r} runs on "
                "the host; leave fuse out"
            )
        if problem.host and plan.history and draws_for(problem, plan.final_draws):
            raise ValueError(
                f"a true history of the noisy {problem.name!r} would call it again for each "
                "generation; leave history out, or pass final_draws=0 to measure the survivors' "
                "own values, which are the lucky ones"
            )
        identity, seeds = identity_of(problem), len(plan.seeds)
        with host_precision(problem.host):
            check_bounds(problem.space)
            given = None if initial is None else as_initial(initial, problem, identity, seeds)
            if given is not None and given.f is not None:
                problem = problem._with_n_obj(given.f.shape[-1])
            if given is not None and given.is_own:
                problem = problem._settled(given.f, given.names, given.aux)
        if plan.history and (isinstance(plan.ref, Mapping) or np.ndim(plan.ref)):
            problem = problem._with_n_obj(len(plan.ref))
        metrics = _metrics(problem, plan)
        kept = problem.memoize or (problem.host and problem.version is not None)
        memo = Memo(lasting=problem.memoize) if kept else None
        for algorithm in own:
            check_fit(problem, algorithm)
            cost = _first_cost(given, isinstance(initial, Result), algorithm.pop_size, plan)
            jobs.append(Job(len(jobs), problem, algorithm, given, cost, metrics, identity, memo))
    return jobs
