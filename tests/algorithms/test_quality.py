import moocore
import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import moeahv_jax as mo

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("ours", "theirs"), [(mo.nsga2, NSGA2), (mo.sms_emoa, SMSEMOA)])
def test_quality_matches_pymoo_at_an_equal_budget(ours, theirs):
    options = {"evaluations": 4000, "seeds": range(10), "fuse": ours is mo.sms_emoa}
    result = mo.minimize(mo.get_problem("dtlz2"), ours(40), **options)
    peers = [
        minimize(get_problem("dtlz2", n_var=12), theirs(40), ("n_eval", 4000), seed=s).F
        for s in range(3)
    ]
    own, peer = (
        np.mean([moocore.hypervolume(f, ref=[1.1] * 3) for f in sets]) for sets in (result.f, peers)
    )
    assert own > peer - 0.015
