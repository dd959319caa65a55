"""Beside two libraries of PyTorch: BoTorch's expected improvement, and EvoMO's NSGA-III.

Install the CPU build of torch first, which is much the smaller, and then `botorch` and `evomo`.
"""

import functools
import os
import tempfile
import types
from typing import Any

import numpy as np

from benchmarks.measuring import (
    Samples,
    in_child,
    in_turns,
    on_each_core,
    peak_megabytes,
    pooled,
    repeats,
    sized,
    timed,
)
from benchmarks.point_sets import sphere
from benchmarks.reporting import Lines, duration, note_target, ratio, spread
from benchmarks.speed import runs
from benchmarks.speed.contest import SEEDS
from moeahv_jax._util.parallel import core_count

# Objectives, points and candidates, and the target. The last row would not fit BoTorch's memory.
EXPECTED = [(2, 100, 1000, 5), (3, 100, 1000, 5), (4, 100, 1000, 5), (3, 20, 10, None)]
EXPECTED += [(5, 100, 1000, None)]
REF = 1.1
# The individuals, generations and seeds, on DTLZ2.
EVOMO = [(100, 500, SEEDS), (1000, 50, 1)]


def _problem(m: int, n: int, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(1)
    return rng.uniform(0.1, 0.9, (k, m)), rng.uniform(0.05, 0.3, (k, m)), sphere(n, m)


def _measured(value: Any, gradient: Any) -> dict[str, Any]:
    first, found = timed(value)
    results = [np.asarray(found).tolist(), np.asarray(gradient()).tolist()]
    seconds = in_turns([value, gradient], 2)
    return {"seconds": seconds, "first": first, "results": results, "memory": peak_megabytes()}


def _our_calls(m: int, n: int, k: int, log: bool) -> list[Any]:
    """The value and the gradient."""
    import jax

    import moeahv_jax as mo

    def value(mean: Any, std: Any, front: Any) -> Any:
        return mo.expected_hv_improvement(mean, std, front, REF, log=log)

    def gradient(*arguments: Any) -> Any:
        return jax.numpy.stack(jax.grad(lambda *a: value(*a).sum(), (0, 1))(*arguments))

    arguments = jax.device_put(_problem(m, n, k))
    return [functools.partial(jax.jit(f), *arguments) for f in (value, gradient)]


def ours(m: int, n: int, k: int, log: bool) -> dict[str, Any]:
    return _measured(*_our_calls(m, n, k, log))


def our_first_call(m: int, n: int, k: int) -> float:
    return timed(_our_calls(m, n, k, False)[0])[0]


def botorch(m: int, n: int, k: int) -> dict[str, Any]:
    import torch
    from botorch.acquisition.multi_objective.analytic import ExpectedHypervolumeImprovement
    from botorch.utils.multi_objective.box_decompositions.non_dominated import (
        FastNondominatedPartitioning,
    )

    mean, std, front = map(torch.tensor, _problem(m, n, k))
    ref, given = torch.full((m,), -REF, dtype=torch.float64), torch.cat([mean, std], 1)[:, None]
    cut = functools.partial(FastNondominatedPartitioning, ref, -front)
    boxes, cutting = cut(), in_turns([cut], 0)[0]

    def posterior(x: Any, **_: Any) -> Any:
        return types.SimpleNamespace(mean=-x[..., :m], variance=x[..., m:] ** 2)

    model = types.SimpleNamespace(posterior=posterior, num_outputs=m, batch_shape=torch.Size())
    improvement = ExpectedHypervolumeImprovement(model, ref.tolist(), boxes)

    def gradient() -> Any:
        x = given.clone().requires_grad_()
        return torch.stack(torch.autograd.grad(improvement(x).sum(), x)[0][:, 0].split(m, 1))

    return _measured(torch.no_grad()(lambda: improvement(given)), gradient) | {"cutting": cutting}


def expected() -> Lines:
    lines = [["Objectives, points, candidates", "Value", "BoTorch's", "Ratio"]]
    lines[0] += ["Gradient", "BoTorch's", "Ratio", "Log form: value / gradient"]
    lines[0] += ["Our first call / their boxes", "Peak MB: ours / log / theirs"]
    for m, n, k, target in sized(EXPECTED, EXPECTED[3:4]):
        own, logs = (in_child(ours, m, n, k, log, x64=True) for log in (False, True))
        peer = in_child(botorch, m, n, k) if (m, n, k, target) != EXPECTED[-1] else None
        np.testing.assert_allclose(np.exp(logs["results"][0]), own["results"][0], 1e-9)
        cells = []
        for at, seconds in enumerate(own["seconds"]):
            if peer is None:
                cells += [spread(seconds), "", ""]
                continue
            np.testing.assert_allclose(own["results"][at], peer["results"][at], 1e-6, 1e-12)
            ratio = np.median(peer["seconds"][at]) / np.median(seconds)
            note_target(f"{m} objectives, {n} points", ratio, least=target)
            cells += [spread(seconds), spread(peer["seconds"][at]), f"{ratio:.1f}"]
        first = [in_child(our_first_call, m, n, k, x64=True) for _ in range(repeats() - 1)]
        once = [[own["first"], *first], *([peer["cutting"]] if peer else [])]
        for pair in (logs["seconds"], once):
            cells.append(" / ".join(duration(np.median(times)) for times in pair))
        memory = " / ".join(f"{side['memory']:,.0f}" for side in (own, logs, peer) if side)
        lines.append([f"{m}, {n}, {k:,}", *cells, memory])
    return lines


def evomo_runs(size: int, generations: int, compiled: bool, seed: int, threads: int) -> Samples:
    """The seconds of the first run and of the next, and their HV."""
    import torch
    from evomo.algorithms import NSGA3
    from evomo.problems.numerical import DTLZ2
    from evox.workflows import StdWorkflow

    torch.set_num_threads(threads)
    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    torch.manual_seed(seed)

    def started() -> Any:
        workflow = StdWorkflow(NSGA3(size, 3, torch.zeros(12), torch.ones(12)), DTLZ2(12, 3))
        workflow.init_step()
        return workflow

    workflow = started()
    step = torch.compile(workflow.step, fullgraph=True) if compiled else workflow.step

    @torch.no_grad()
    def run() -> np.ndarray:
        workflow.load_state_dict(started().state_dict())  # A new workflow would be compiled anew.
        for _ in range(generations):
            step()
        return workflow.algorithm.fit.cpu().numpy().astype(float)

    (first, early), (later, late) = timed(run), timed(run)
    volumes = [runs.volume(f) for f in (early, late)]
    return {"peer_first": [first], "peer": [later], "peer_hv": volumes}


def evomo_afresh(size: int, generations: int, compiled: bool, seed: int, alone: bool) -> Samples:
    """`evomo_runs` in one process, or in one for each core, with nothing compiled yet."""
    count, work = core_count(), (evomo_runs, size, generations, compiled)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        if alone:
            return in_child(*work, seed, count)
        return pooled(on_each_core(lambda k: in_child(*work, seed * count + k, 1)))


def evomo() -> Lines:
    lines = [["Individuals, generations, seeds", "EvoMO", "Ours", "Theirs", "Ratio"]]
    lines[0] += ["Our first call", "Their first call", "Cold ratio", "HV: ours / theirs"]
    for size, generations, seeds in sized(EVOMO, [(100, 100, 1)]):
        ours, theirs = [], {"eager": [], "compiled": []}
        for seed in range(repeats()):
            ours.append(in_child(runs.our_runs, "nsga3", "dtlz2", generations, seeds, 1, size))
            for mode, parts in theirs.items():
                parts.append(evomo_afresh(size, generations, mode == "compiled", seed, seeds == 1))
        for mode, parts in theirs.items():
            found, work = pooled([*ours, *parts]), f"{size:,}, {generations}, {seeds}"
            runs.check_quality(work, found)
            own = seeds * np.array(found["cold"])
            processes = min(seeds, core_count())
            found["peer"] = [seconds / processes for seconds in found["peer"]]
            peer = np.array(found["peer_first"]) + (seeds - processes) * np.array(found["peer"])
            warm = [spread(found["ours"]), spread(found["peer"]), f"{ratio(found):.2f}"]
            cold = [spread(own), spread(peer), f"{np.median(peer) / np.median(own):.2f}"]
            quality = f"{np.mean(found['hv']):.4f} / {np.mean(found['peer_hv']):.4f}"
            lines.append([work, mode, *warm, *cold, quality])
    return lines
