import json
from pathlib import Path

import jax
import moocore
import numpy as np
import pytest

import moeahv_jax as mo

# By problem, objectives and variables: what EvoMO 0.3.1 gives in float64 for the candidate below.
VALUES = json.loads((Path(__file__).parent / "lsmop_values.json").read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("case", VALUES)
def test_values_match_evomo(case, x64):
    name, n_obj, n_var = case.split()
    problem = mo.get_problem(name, n_obj=int(n_obj), n_var=int(n_var))
    x = np.sin(np.arange(problem.n_var) + 1.0) ** 2 * problem.space.upper
    np.testing.assert_allclose(jax.jit(problem.evaluate)(x), VALUES[case], rtol=1e-8)


@pytest.mark.parametrize("number", [1, 5, 9])
def test_the_front_is_what_linked_candidates_reach(number):
    problem, position = mo.get_problem(f"lsmop{number}"), np.random.default_rng(0).random((4000, 2))
    place = np.arange(3, 301) / 300
    linked = 10 * position[:, :1] / (1 + (place if number < 5 else np.cos(place * np.pi / 2)))
    reached = np.array(jax.jit(problem.evaluate)(np.c_[position, linked]), float)
    assert moocore.igd(reached, problem.pareto_front()) < 0.02
    assert moocore.epsilon_additive(problem.pareto_front(), reached) < 0.02


def test_too_few_variables_are_refused_with_the_least_number():
    with pytest.raises(ValueError, match="at least 27 variables"):
        mo.get_problem("lsmop1", n_var=26)
    assert mo.get_problem("lsmop1", n_var=27).n_var == 27
