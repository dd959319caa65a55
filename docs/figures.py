"""The figures of terms.md and kernels.md. Their geometry comes from the kernels themselves.

python docs/figures.py
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import moeahv_jax as mo
from moeahv_jax._backend import random
from moeahv_jax._geometry import boxtree, greedy, volume3d
from moeahv_jax._geometry.grid import Grid, make_grid
from moeahv_jax._util.arrays import in_numpy_backend

GREY = "0.88"


def panels(*titles: str, height: float = 3.5) -> tuple[Figure, list[Axes]]:
    figure = pyplot.figure(figsize=(3.7 * len(titles), height), layout="constrained")
    axes = [figure.add_subplot(1, len(titles), k + 1) for k in range(len(titles))]
    for ax, title in zip(axes, titles, strict=True):
        ax.set(xticks=[], yticks=[])
        ax.set_title(title, fontsize=10)
    return figure, axes


def box(ax: Axes, low: Any, high: Any, color: str, text: str = "", edge: str = "none") -> None:
    ax.add_patch(Rectangle(low, *np.subtract(high, low), fc=color, ec=edge))
    ax.text(*np.add(low, high) / 2, text, ha="center", va="center", fontsize=8)


def mark(ax: Axes, points: np.ndarray, names: Any, color: str = "k") -> None:
    ax.plot(*points.T, "o", color=color, ms=5)
    for point, name in zip(points, names, strict=True):
        ax.annotate(name, point, (-4, -11), textcoords="offset points", ha="right", color=color)


def grid_of(points: np.ndarray, ref: np.ndarray) -> Grid:
    return make_grid(points, ref, np.ones(len(points), bool))


def terms() -> Figure:
    figure, (left, right) = panels(
        "HV, and the contribution of b", "IGD is the mean of these lines"
    )
    points, ref = np.array([[1, 4.2], [2, 2.4], [3.2, 1.6], [4.4, 0.9]]), (5.2, 5.2)
    for point in points:
        box(left, point, ref, GREY)
    box(left, points[1], (points[2, 0], points[0, 1]), "#f5b97f")
    mark(left, np.array([ref]), ["ref"], "C3")
    true = np.stack([x := np.geomspace(0.65, 4.4, 12), 2.9 / x], axis=1)
    for z in true:
        nearest = points[np.linalg.norm(points - z, axis=1).argmin()]
        right.plot(*np.stack([z, nearest]).T, color="C0", lw=0.8)
    right.plot(*true.T, ".", color="C0", label="true front")
    right.legend(frameon=False)
    mark(left, points, "abcd")
    mark(right, points, [""] * 4)
    for ax in (left, right):
        ax.set(xlim=(0, 5.6), ylim=(0, 5.6), xlabel="f1", ylabel="f2")
    return figure


def strips() -> Figure:
    points = np.array([[1, 6, 1], [2, 2, 5], [3.2, 4.6, 2], [4.6, 3.2, 3], [6.5, 1, 4]])
    names, ref = "aebcd", np.array([8, 7.5, 7])
    with in_numpy_backend():
        grid = grid_of(points, ref)
        (_, floor), (end, wall, lid), exists = volume3d._strips(grid)
        # A strip under a covered point begins at that point, as one under a top does at its lid.
        (x, y, z), start = grid.levels, np.tile(np.arange(len(points)), 2)
    found = [
        ((x[s], y[f]), (x[e], y[w]), z[h], int(z[h]))
        for s, f, e, w, h, real in zip(start, floor, end, wall, lid, exists, strict=True)
        if real and z[h] < ref[2]
    ]
    volume = sum(np.prod(np.subtract(high, low)) * (ref[2] - h) for low, high, h, _ in found)
    np.testing.assert_allclose(volume, mo.hypervolume(points, ref), 1e-6)

    titles = "e, the last in z, adds three strips", "All strips, coloured by lid", "Each, up to ref"
    figure, (last, above, flat) = panels(*titles, height=3.7)
    flat.axis("off")
    solid = figure.add_subplot(1, 3, 3, projection="3d", xticks=[], yticks=[], zticks=[])
    colors = pyplot.get_cmap("Pastel1").colors
    walls = {height: name for name, height in zip(names, points[:, 1], strict=True)}
    for low, high, height, number in found:
        own, color = height == points[1, 2], colors[number - 1]
        text = f"wall {walls[high[1]]}\nlid e" if own else ""
        box(last, low, high, color if own else GREY, text, "k" if own else "none")
        box(above, low, high, color, edge="k")
        solid.bar3d(*low, height, *np.subtract(high, low), ref[2] - height, color, ec="k", lw=0.4)
    mark(last, points[:, :2], ["a: top", "e", "", "", "d"])
    for point, name in zip(points[2:4], "bc", strict=True):
        last.annotate(f"{name}: covered", point[:2], (4, 5), textcoords="offset points")
    mark(above, points[:, :2], names)
    for ax in (last, above):
        ax.set(xlim=(-0.6, 8), ylim=(0, 7.5), xlabel="x", ylabel="y")
    solid.set(xlabel="x", ylabel="y", zlabel="z")
    solid.xaxis.labelpad = solid.yaxis.labelpad = solid.zaxis.labelpad = -12
    solid.view_init(-25, -125)
    return figure


def _bounds(tree: boxtree.Tree, words: list[np.ndarray]) -> dict[str, Any]:
    """A bound's upper ranks, its killer and its children."""
    block, born, children = tree.expand(words, np.ones(1, bool))
    below = [_bounds(tree, [word[[k]] for word in children]) for k in np.flatnonzero(born)]
    killer, *upper = (int(rank[0]) for rank in block.free.upper)
    return {"upper": upper, "killer": killer, "children": below}


def box_tree() -> Figure:
    points, ref = np.array([[1, 4, 4], [2, 1.5, 6], [3, 6, 1.5], [4, 2.7, 2.7]]), np.full(3, 7.5)
    with in_numpy_backend():
        tree = boxtree.Tree(grid := grid_of(points, ref), owners=False)
        root = _bounds(tree, tree.roots())
    titles = "Rows a to d in order of f1, and all bounds", "The tree", "The stack"
    figure, (plane, branches, stack) = panels(*titles, height=3.7)
    numbers, leaves = iter(range(99)), iter(range(99))

    def draw(bound: dict[str, Any], depth: int) -> float:
        number, alive = next(numbers), not bound["children"] and bound["killer"] == len(points)
        places = [draw(child, depth + 1) for child in bound["children"]]
        place, color = np.mean(places or next(leaves)), "C0" if alive else "C3"
        for child in places:
            branches.plot([place, child], [-depth, -depth - 1], color="0.6")
        text = str(number) if alive else f"{number}, killed by {'abcd'[bound['killer']]}"
        frame = {"fc": "white", "ec": color}
        branches.text(place, -depth, text, ha="center", va="center", fontsize=8, bbox=frame)
        corner = [level[rank] for level, rank in zip(grid.levels[1:], bound["upper"], strict=True)]
        plane.plot(*corner, "s", color=color, ms=5)
        plane.annotate(str(number), corner, (4, 4), textcoords="offset points", color=color)
        return place

    draw(root, 0)
    for point in points:
        box(plane, point[1:], ref[1:], GREY)
    mark(plane, points[:, 1:], "abcd")
    plane.set(xlim=(0, 8.3), ylim=(0, 8.3), xlabel="f2", ylabel="f3")
    branches.margins(0.12)
    layers = ["roots: depth 0", "depth 1 or more", "depth 2 or more", "...", "depth n"]
    for k, text in enumerate(layers):
        box(stack, (0, k), (3, k + 1), GREY, text, "k")
    stack.annotate("", (3.2, 4.3), (3.2, 5), arrowprops={"arrowstyle": "<->"})
    stack.text(3.35, 4.65, "a pass takes the\ntop size bounds", va="center", fontsize=8)
    stack.annotate("", (3.2, 1), (3.2, 2), arrowprops={"arrowstyle": "<->"})
    stack.text(3.35, 1.5, "a layer has at most\nsize * width children", va="center", fontsize=8)
    stack.set(xlim=(-0.1, 5.6), ylim=(-0.1, 5.2))
    for ax in (branches, stack):
        ax.axis("off")
    return figure


def _rounds(points: np.ndarray, ref: np.ndarray, left: int) -> Iterator[tuple[np.ndarray, ...]]:
    """For each round on a sorted front, the rows that are present, their places, and who goes."""
    rows = np.arange(len(points))
    while left:
        place = np.argsort(np.argsort(mo.hv_contributions(points[rows], ref)))
        beside = np.pad(place, 1, constant_values=len(rows))
        going = (place < beside[:-2]) & (place < beside[2:]) & (place < left)
        yield rows, place, going
        rows, left = rows[~going], left - going.sum()


def removal() -> Figure:
    x = np.array([0.3, 1.1, 1.5, 2.6, 3.9, 4.3, 4.9, 6.3, 7.1, 8.6])
    points, ref, excess = np.stack([x, 9 - x], axis=1), np.full(2, 10.0), 5
    rounds = list(_rounds(points, ref, excess))
    values = jax.jit(greedy.removal_values)(points, ref, np.ones(len(x), bool), excess)
    gone = np.concatenate([rows[going] for rows, _, going in rounds])
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(values)), np.sort(gone))
    left = [excess - len(x) + len(rows) for rows, _, _ in rounds]
    figure, axes = panels(*(f"Round {k}: {n} still to go" for k, n in enumerate(left, 1)))
    for ax, (rows, place, going) in zip(axes, rounds, strict=True):
        front = points[rows]
        corners = np.stack([[*front[1:, 0], ref[0]], [ref[1], *front[:-1, 1]]], axis=1)
        for point, corner, goes in zip(front, corners, going, strict=True):
            box(ax, point, corner, "#f08c8c" if goes else GREY, edge="0.5")
        mark(ax, front, map(str, place))
        ax.set(xlim=(-0.6, 10), ylim=(-0.6, 10))
    return figure


def backends() -> Figure:
    titles = "CPU: a loop over rows", "Accelerator: one fused kernel"
    figure, axes = panels(*titles, height=2.7)
    for ax, at_once in zip(axes, ([2], range(6)), strict=True):
        for row, query in np.ndindex(6, 12):
            color = "#8fbbd9" if row in at_once else GREY
            box(ax, (query, 7 - row), (query + 1, 8 - row), color, edge="white")
        box(ax, (0, 0), (12, 1), "#f5b97f", "a total for each query")
        ax.annotate("", (6, 1), (6, 2), arrowprops={"arrowstyle": "->"})
        ax.set(xlim=(0, 12), ylim=(0, 8), xlabel="queries", ylabel="rows", frame_on=False)
    return figure


def avalanche() -> Figure:
    """How often each output bit flips with each bit of the key and of the position."""
    samples = 1 << 16
    words = np.random.default_rng(0).integers(1 << 32, size=(3, samples), dtype=np.uint32)

    @jax.jit
    def flips(words: jax.Array, change: jax.Array) -> jax.Array:
        first, second = (
            random.derive(random.Stream(high, low), position).high
            for high, low, position in (words, words ^ change[:, None])
        )
        return ((first ^ second)[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None] & 1).mean(0)

    changes = np.kron(np.eye(3), 2.0 ** np.arange(32)[:, None]).astype(np.uint32)
    scores = (np.array([flips(words, change) for change in changes]) - 0.5) * 2 * samples**0.5
    titles = "Flips of each output bit, in standard errors from 1/2", "The same, against chance"
    figure, (matrix, histogram) = panels(*titles, height=2.9)
    image = matrix.imshow(scores.T, cmap="RdBu", vmin=-5, vmax=5, aspect="auto")
    figure.colorbar(image)
    matrix.set_xticks([16, 48, 80], ["key, high", "key, low", "position"])
    matrix.set(xlabel="the input bit that is flipped", ylabel="output bit")
    histogram.hist(scores.ravel(), np.linspace(-5, 5, 41), density=True, color="#8fbbd9")
    histogram.plot(z := np.linspace(-5, 5), np.exp(-z * z / 2) / (2 * np.pi) ** 0.5, "k", lw=1)
    histogram.set(xticks=range(-4, 5, 2), xlabel=f"the largest is {np.abs(scores).max():.1f}")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "images"
    for drawing in (terms, strips, box_tree, removal, backends, avalanche):
        drawing().savefig(folder / f"{drawing.__name__.replace('_', '-')}.png", dpi=100)
