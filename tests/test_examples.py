import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

pytestmark = [pytest.mark.optimised, pytest.mark.slow]
EXAMPLES = Path(__file__).parent.parent / "examples"


def mean_hv(study, algorithm):
    return study.summary()["ellipsoids", algorithm].mean


CLAIMS = {
    "many_objectives": lambda v: v["distance"] < 0.01 and v["reach"] > 0.95,
    "rotated": lambda v: (
        mean_hv(v["study"], "mo_cma_es") > 0.8 > 0.4 > mean_hv(v["study"], "nsga2")
    ),
    "weld_path": lambda v: v["f"][:, 0].min() < 5 and np.ptp(v["f"][:, 2]) > 3,
    "pareto_set_network": lambda v: v["before"] == 0 and v["after"] > 0.865,
    "neural_policy": lambda v: (v["after"] > v["before"]).all() and v["after"].mean() > 0.9,
    "flax_front": lambda v: v["f"][0, 0] < 0.2 and v["f"][-1, 1] < 1 and len(v["f"]) > 80,
    "polish": lambda v: (v["after"] > v["before"] + 0.005).all(),
    "batch_improvement": lambda v: v["after"] > 1.2 * v["before"] > 0,
    "own_algorithm": lambda v: v["volumes"][0] > v["volumes"][1] > v["volumes"][2],
}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_an_example_shows_what_it_claims(name, scratch):
    if name.startswith("flax"):
        pytest.importorskip("flax")
    variables = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    pyplot.close("all")
    assert CLAIMS[name](variables)
