"""Test problems by name."""

import functools
import importlib

from moeahv_jax._cache.users_code import OwnFunction
from moeahv_jax._util.checks import MOST_OBJECTIVES, MOST_VARIABLES, check_count
from moeahv_jax._util.names import SUITE_OF, problem_name
from moeahv_jax._util.pytree import replace
from moeahv_jax.problems.problem import Problem
from moeahv_jax.problems.suites.shifts import shifted


# The same request gives the same functions, and so finds its compiled programs again.
@functools.cache
def _build(
    name: str, n_obj: int | None, n_var: int | None, shift: int | None, *options: int
) -> Problem:
    suite = importlib.import_module(f"{__package__}.suites.{SUITE_OF[name]}")
    problem, request = suite.build(name, n_obj, n_var, *options), (name, n_obj, n_var, *options)
    if shift is not None:
        optimum = hasattr(suite, "optimum") and suite.optimum(name, problem.n_obj)
        if not optimum:
            raise ValueError(
                f"{name} takes no shift; only WFG, the DTLZ problems and ZDT other than zdt5 do"
            )
        problem, request = shifted(problem, optimum, shift), (*request, f"shift {shift}")
    # Named as ours, they need no tracing, and their programs may go to disk.
    functions = {role: f for role, f in vars(problem).items() if callable(f)}
    return replace(
        problem, **{r: OwnFunction(f, f"{r} of {request}") for r, f in functions.items()}
    )


def get_problem(
    name: str,
    *,
    n_obj: int | None = None,
    n_var: int | None = None,
    difficulty: int | None = None,
    shift: int | None = None,
) -> Problem:
    """Return a built-in test problem by name.

    The unconstrained problems are `zdt1` to `zdt6`, `dtlz1` to `dtlz7`, `inverted_dtlz1`,
    `convex_dtlz2`, `convex_dtlz4`, `wfg1` to `wfg9`, and the large-scale `lsmop1` to `lsmop9`.

    The constrained problems are `mw1` to `mw14`, `dascmop1` to `dascmop9`, `c1dtlz1`, `c1dtlz3`,
    `c2dtlz2`, `c3dtlz1`, `c3dtlz4`, `dc1dtlz1` to `dc3dtlz1`, `dc1dtlz3` to `dc3dtlz3`, `bnh`,
    `tnk` and `osy`.

    The applied problems `welded_beam` and `weld_path` have no known front.

    A true front has even steps in the first objective for ZDT, and a grid over its pieces for
    DTLZ7, or a sample past 14 objectives. Most others map a lattice onto the front's shape. With
    constraints, the least feasible distance is sought at each position.

    Args:
        name: the problem's name, in upper or lower case.
        n_obj: the number of objectives, for problems that scale. DTLZ, WFG and LSMOP have 3 by
            default.
        n_var: the number of variables. The default is the problem's usual one.
        difficulty: for DAS-CMOP, the number of the difficulty triple, from 1 to 16. The default is
            8.
        shift: a seed that moves the optimum of each distance variable to a random place. The front
            does not change, and the name gets the suffix `_shift` and the seed. It works for WFG,
            for all kinds of DTLZ, and for ZDT except `zdt5`.

    Returns:
        A `Problem`.

    Examples:
        >>> get_problem("dtlz2", n_obj=5)
        Problem('dtlz2', n_var=14, n_obj=5)
    """
    if difficulty is not None and SUITE_OF[problem_name(name)] != "dascmop":
        raise ValueError(f"only DAS-CMOP has a difficulty, and {name} has none")
    return _build(
        problem_name(name),
        None if n_obj is None else check_count("n_obj", n_obj, 2, MOST_OBJECTIVES),
        None if n_var is None else check_count("n_var", n_var, 1, MOST_VARIABLES),
        None if shift is None else check_count("shift", shift, 0),
        *([] if difficulty is None else [check_count("difficulty", difficulty, 1, 16)]),
    )
