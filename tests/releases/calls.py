"""Calls whose files a release has saved. Add to them, but never change one."""

from pathlib import PurePosixPath

import jax
import jax.numpy as jnp
import numpy as np
import optax
from pymoo.problems import get_problem

import moeahv_jax as mo

SAVED_AFTER, CONTINUED_TO = 4, 6


def on_the_host(x):
    return [x[0], 1 - np.sqrt(x[0]) + x[1]] if x[1] < 0.9 else np.nan


def of_parts(x):
    cost = x["size"].sum() + x["bits"].sum() + x["order"][0] + x["inner"]["kind"]
    return jnp.stack([cost + x["count"][0], x["size"][0] * x["count"][1] - x["order"][1]])


def stuck(x):
    return jnp.floor(2 * x)


def swap(key, a, b, space):
    return a.at[0].set(b[0]) * 0.99


def zdt1():
    return mo.get_problem("zdt1", n_var=4)


def dtlz2():
    return mo.get_problem("dtlz2", n_var=4)


def dict_space():
    space = {
        "size": mo.Real([0, 0], 1),
        "bits": mo.Binary(5),
        "count": mo.Integer([0, 0], 9),
        "order": mo.Permutation(4),
        "inner": {"kind": mo.Choice(3)},
    }
    return mo.Problem(
        of_parts, space, constraints=lambda x: x["size"][1] - 0.8, maximize=[False, True]
    )


def host_problem():
    return mo.Problem(on_the_host, mo.Real([0, 0], 1), host=True)


def shaken(x, *, key):
    return x + 0.1 * jax.random.uniform(key, x.shape)


def of_a_stack(x):
    return x[:, :2] * x[:, 2:], [0.3 - x[:, 0]]


def of_counts(x, params):
    return [params["price"] @ x, params["budget"] - x[0] - params["more"][0] * x[1]]


def through_a_callback(x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.square, like, x - 0.25, vmap_method="expand_dims")


class Shrinking(mo.Algorithm):
    decay: float = 0.9

    def start(self, key, space, population):
        return 0.3

    def propose(self, key, state):
        return state.x + state.memory * jax.random.normal(key, state.x.shape)

    def survive(self, key, state, everyone):
        rows = mo.operators.crowding_survival()(key, everyone, self.pop_size)
        return rows, state.memory * self.decay


def on_the_square(function, **options):
    return mo.Problem(function, mo.Real([0, 0], 1), **options)


def all_forms():
    options = {"equalities": lambda x: x[:, 1] - 0.5, "equality_tolerance": 0.4}
    options |= {"has_constraints": True, "vectorized": True, "repair": jnp.sort}
    return mo.Problem(of_a_stack, mo.Real([0.01] * 4, 1, log=True), **options)


def subsets():
    return mo.Problem(
        lambda x: [x @ jnp.arange(8.0), x @ jnp.cos(jnp.arange(8.0))], mo.Subset(8, 3)
    )


def counts(**options):
    params = {"price": np.array([1.0, 2.5]), "budget": 40, "more": (0.5, "t", None, {1, 2})}
    return mo.Problem(of_counts, mo.Integer([0, 0], 20), params=params, host=True, **options)


def library_params():
    """Its fingerprint holds the versions of NumPy and Python."""
    params = {"scale": np.float64(2), "mesh": PurePosixPath("fine.msh")}
    return on_the_square(lambda x, p: p["scale"] * x, params=params, host=True, version="3")


def skipping():
    options = {"constraints": lambda x: x[1] - 0.6, "skip_infeasible": True, "n_obj": 2}
    return on_the_square(on_the_host, host=True, **options)


def named(x):
    return {"mass": x[0] + x[1], "grip": x[0] * (1 - x[1])}, {"stress": x * x, "parts": 3}


def named_on_the_host(x):
    values, aux = named(x)
    return (values, [x[1] - 0.7], aux) if x[0] > 0.05 else np.nan


def with_aux(**options):
    return on_the_square(named, has_aux=True, maximize=["grip"], **options)


def host_with_aux(**options):
    options |= {"has_aux": True, "has_constraints": True, "maximize": ["grip"], "host": True}
    return on_the_square(named_on_the_host, **options)


def of_a_model(model):
    out = jnp.tanh(jnp.array([0.5, -1.0]) * model["w"]).sum() + model["b"]
    return [(out - 1) ** 2, (out + 1) ** 2]


def draw_a_model(key):
    return {"w": jax.random.normal(key, (2,)), "b": jnp.zeros(())}


def of_sizes(x):
    return [jnp.log(x["width"]) + x["picked"].sum(), 50 / x["width"] - x["picked"][0]]


def ranges():
    return mo.Problem(
        of_sizes, {"width": mo.Integer(1, 1000, log=True), "picked": mo.Subset(6, (1, 4))}
    )


def host_stack():
    options = {"host": True, "vectorized": True, "has_constraints": True, "repair": np.sort}
    return mo.Problem(of_a_stack, mo.Real([0.01] * 4, 1, log=True), **options)


def jitter(key, x, space):
    return x + 0.05 * jax.random.normal(key, x.shape)


# Problems with a `version`.
VERSIONED = {
    "version_host": lambda: on_the_square(on_the_host, host=True, version="solver 4.2"),
    "version_memoized": lambda: counts(version="1"),
    "version_noisy": lambda: on_the_square(shaken, host=True, noisy=True, version="1"),
    "version_callback": lambda: on_the_square(through_a_callback, version="1"),
    "version_library_params": library_params,
}

# Each gives the problems, the algorithms and the further arguments of `minimize`.
CALLS = {
    "moea_hv": lambda: (dtlz2(), mo.moea_hv(8, ibea_generations=5), {}),
    "moea_hv_plus": lambda: (dtlz2(), mo.moea_hv_plus(8), {}),
    "ibea": lambda: (zdt1(), mo.ibea(8), {}),
    "nsga2": lambda: (zdt1(), mo.nsga2(8), {}),
    "nsga3": lambda: (dtlz2(), mo.nsga3(8, directions=np.eye(3) + 0.1), {}),
    "sms_emoa": lambda: (zdt1(), mo.sms_emoa(8), {}),
    "hype": lambda: (dtlz2(), mo.hype(8, samples=500), {}),
    "mo_cma_es": lambda: (zdt1(), mo.mo_cma_es(8), {}),
    "chain": lambda: (zdt1(), mo.chain(mo.nsga2(8), mo.nsga3(8, variation=swap), switch_at=2), {}),
    "dict_space": lambda: (dict_space(), mo.nsga2(8), {"archive": 6}),
    "host": lambda: (host_problem(), mo.nsga3(8), {"history": True, "ref": [2, 2]}),
    "archive_and_history": lambda: (zdt1(), mo.nsga2(8), {"archive": 5, "history": True}),
    "patience": lambda: (
        [mo.Problem(stuck, mo.Real([0, 0], 1)), zdt1()],
        [mo.nsga2(8)],
        {"patience": 2},
    ),
    "warm_start": lambda: (zdt1(), mo.nsga2(8), {"initial": np.full((3, 4), 0.25)}),
    "float64": lambda: (zdt1(), mo.nsga3(8), {}),
    "moead": lambda: (zdt1(), mo.moead(8), {}),
    "smpso": lambda: (zdt1(), mo.smpso(8), {}),
    "gde3": lambda: (zdt1(), mo.gde3(8), {}),
    "fv_moea": lambda: (zdt1(), mo.fv_moea(8, batch_size=2), {}),
    "genetic_algorithm": lambda: (zdt1(), mo.genetic_algorithm(8, crossover=swap), {}),
    "subclass": lambda: (zdt1(), Shrinking(8), {}),
    "constrained": lambda: (mo.get_problem("tnk"), mo.moea_hv_plus(8), {}),
    "several": lambda: (
        [zdt1(), mo.get_problem("zdt2", n_var=6), dtlz2()],
        [mo.ibea(8), mo.ibea(8, 0.05)],
        {},
    ),
    "all_forms": lambda: (all_forms(), mo.nsga2(8), {}),
    "subsets": lambda: (subsets(), mo.nsga2(8), {}),
    "params": lambda: (mo.get_problem("weld_path", n_var=5), mo.nsga2(8), {}),
    "noisy": lambda: (on_the_square(shaken, noisy=True), mo.nsga2(8), {}),
    "callback": lambda: (on_the_square(through_a_callback), mo.nsga2(8), {}),
    "host_noisy": lambda: (on_the_square(shaken, noisy=True, host=True), mo.nsga2(8), {}),
    "host_memoized": lambda: (counts(), mo.nsga2(8), {}),
    "host_skipping": lambda: (skipping(), mo.nsga2(8), {"archive": 4}),
    "pymoo": lambda: (mo.from_pymoo(get_problem("tnk")), mo.nsga2(8), {}),
    "moea_hv_es": lambda: (zdt1(), mo.moea_hv_es(8), {}),
    "moea_hv_gradient": lambda: (zdt1(), mo.moea_hv_gradient(8), {}),
    "optimizer": lambda: (mo.get_problem("tnk"), mo.moea_hv_gradient(8, optax.adam(0.1)), {}),
    "own_mutation": lambda: (zdt1(), mo.genetic_algorithm(8, mutation=jitter), {}),
    "shifted": lambda: (mo.get_problem("dtlz2", n_var=4, shift=1), mo.nsga2(8), {}),
    "weights": lambda: (mo.Problem(of_a_model, mo.Weights(draw_a_model)), mo.moea_hv_es(8), {}),
    "given_weights": lambda: (
        mo.Problem(of_a_model, mo.Weights({"w": jnp.ones(2), "b": jnp.zeros(())})),
        mo.nsga2(8),
        {},
    ),
    "ranges": lambda: (ranges(), mo.nsga2(8), {}),
    "aux": lambda: (with_aux(), mo.nsga2(8), {"archive": 4, "record": True}),
    "host_aux": lambda: (host_with_aux(), mo.nsga2(8), {"archive": 4, "record": True}),
    "host_aux_version": lambda: (
        host_with_aux(version="2"),
        mo.moea_hv_plus(8),
        {"patience": 3, "history": True, "ref": [3, -1]},
    ),
    "host_stack": lambda: (host_stack(), mo.mo_cma_es(8), {}),
    "host_es": lambda: (host_problem(), mo.moea_hv_es(8), {}),
    "asked_to_memoize": lambda: (counts(memoize=True, version="1"), mo.nsga2(8), {"record": True}),
    "fused": lambda: (zdt1(), mo.nsga2(8), {"fuse": True, "record": True}),
    **{name: lambda make=make: (make(), mo.nsga2(8), {}) for name, make in VERSIONED.items()},
}


def call(name, generations, **options):
    """The results of a call as a flat list. The one named float64 needs x64."""
    problem, algorithm, own = CALLS[name]()
    results = mo.minimize(
        problem, algorithm, generations=generations, seeds=[3, 7], **own, **options
    )
    return flat(results)


def study(problems, folder):
    return mo.compare(problems, mo.nsga2(8), evaluations=30, seeds=[3, 7], folder=folder)


def warm_start(problem, result, generations, **options):
    """A call whose budget has no room for evaluating `result` again."""
    options |= {"evaluations": 8 * generations, "seeds": [3, 7]}
    return mo.minimize(problem, mo.nsga2(8), initial=result, **options)


def flat(results):
    return [r for part in results for r in flat(part)] if isinstance(results, list) else [results]
