"""The expected improvement beside BoTorch's. It rewrites a table in the manual.

    pip install botorch  # After the CPU build of torch, which is much the smaller.
    python -m benchmarks.expected

Both get the predictions themselves, so no model's time is counted. Ours cuts the free space into
boxes in every call; BoTorch does so beforehand, and that time is given apart.
"""

import functools
import types
from typing import Any

import numpy as np

from benchmarks.measuring import (
    REPEATS,
    duration,
    in_child,
    in_turns,
    note_target,
    peak_megabytes,
    publish,
    sphere,
    spread,
    timed,
)

# Objectives, points and candidates, and the target. The last row would not fit BoTorch's memory.
ROWS = [(2, 100, 1000, 5), (3, 100, 1000, 5), (4, 100, 1000, 5), (3, 20, 10, None)]
ROWS += [(5, 100, 1000, None)]
REF = 1.1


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


def table() -> list[list[str]]:
    lines = [["Objectives, points, candidates", "Value", "BoTorch's", "Ratio"]]
    lines[0] += ["Gradient", "BoTorch's", "Ratio", "Log form: value / gradient"]
    lines[0] += ["Our first call / their boxes", "Peak MB: ours / log / theirs"]
    for m, n, k, target in ROWS:
        own, logs = (in_child(ours, m, n, k, log, x64=True) for log in (False, True))
        peer = in_child(botorch, m, n, k) if (m, n, k, target) != ROWS[-1] else None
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
        first = [in_child(our_first_call, m, n, k, x64=True) for _ in range(REPEATS - 1)]
        once = [[own["first"], *first], *([peer["cutting"]] if peer else [])]
        for pair in (logs["seconds"], once):
            cells.append(" / ".join(duration(np.median(times)) for times in pair))
        memory = " / ".join(f"{side['memory']:,.0f}" for side in (own, logs, peer) if side)
        lines.append([f"{m}, {n}, {k:,}", *cells, memory])
    return lines


if __name__ == "__main__":
    publish("expected", table(), peers=["botorch", "torch"])
