"""The weights of a model, searched as one vector."""

import contextlib
import math
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._backend import random
from moeahv_jax._backend.random import Key
from moeahv_jax._backend.scope import on_users_mesh
from moeahv_jax._cache.users_code import check_repeatable
from moeahv_jax._util.arrays import Candidates, PyTree, Scalar, as_array, is_floating, is_traced
from moeahv_jax._util.checks import MOST_VARIABLES, check_count, check_positive
from moeahv_jax._util.hashing import hash_of
from moeahv_jax._util.pytree import is_key, pytree, static
from moeahv_jax.problems.spaces.real import Real


def _is_weight(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.floating)
    return is_array and not is_key(leaf) and is_floating(leaf.dtype)


def _are_parameters(model: PyTree) -> list[bool]:
    """For each leaf, whether it is not among Flax's other variables, such as batch statistics."""
    nnx = sys.modules.get("flax.nnx")
    variable, parameter = (getattr(nnx, name, ()) for name in ("Variable", "Param"))
    is_linen = isinstance(model, Mapping) and "params" in model
    flags = []
    for path, node in jax.tree.leaves_with_path(model, lambda node: isinstance(node, variable)):
        other = isinstance(node, variable) and not isinstance(node, parameter)
        other |= is_linen and getattr(path[0], "key", None) == "batch_stats"
        flags += [not other] * len(jax.tree.leaves(node))
    return flags


def _is_initialiser(value: Any) -> bool:
    """Modules of Equinox and NNX can be called too, but they hold weights."""
    holds_weights = any(map(_is_weight, jax.tree.leaves(value)))
    return callable(value) and (isinstance(value, jax.tree_util.Partial) or not holds_weights)


class Layout:
    """Where each weight of a pytree stands in a vector, and the rest of that pytree."""

    def __init__(self, model: PyTree) -> None:
        named = jax.tree.leaves_with_path(model)
        self._structure: Any = jax.tree.structure(model)
        leaves = enumerate(zip(jax.tree.leaves(model), _are_parameters(model), strict=True))
        self._others = {
            k: leaf for k, (leaf, learnt) in leaves if not (learnt and _is_weight(leaf))
        }
        self._weights = {
            k: (jax.tree_util.keystr(path), leaf.shape, np.dtype(leaf.dtype))
            for k, (path, leaf) in enumerate(named)
            if k not in self._others
        }
        self.sizes = [math.prod(shape) for _, shape, _ in self._weights.values()]
        # Saved files know a layout by this, so it holds nothing that differs between processes.
        self._description = hash_of(repr([(p, s, str(d)) for p, s, d in self._weights.values()]))

    def __repr__(self) -> str:
        return f"{len(self.sizes)} arrays, {self._description}"

    def fits(self, value: Any) -> bool:
        """Whether a value is a pytree with these leaves."""
        named = jax.tree.leaves_with_path(value)
        return len(named) == self._structure.num_leaves and all(
            jax.tree_util.keystr(named[k][0]) == path and hasattr(named[k][1], "shape")
            for k, (path, _, _) in self._weights.items()
        )

    def vector(self, model: PyTree, numpy: Any) -> Any:
        """The weights of a model, or of models that are stacked leaf by leaf."""
        if not self.fits(model):
            paths = [path or "the array" for path, _, _ in self._weights.values()]
            raise ValueError(f"expected a model with the weights {paths!r:.300}")
        leaves, parts = jax.tree.leaves(model), list[Any]()
        for (k, (path, shape, _)), size in zip(self._weights.items(), self.sizes, strict=True):
            batch = parts[0].shape[:-1] if parts else leaves[k].shape[: leaves[k].ndim - len(shape)]
            if leaves[k].shape != batch + shape:
                raise ValueError(f"the weights{path} have shape {shape}, got {leaves[k].shape}")
            parts.append(numpy.asarray(leaves[k]).astype(float).reshape(*batch, size))
        return numpy.concatenate(parts, axis=-1)

    def model(self, x: Any) -> PyTree:
        """The inverse of `vector`, with arrays of the same library as `x`."""
        leaves, start = dict(self._others), 0
        for (k, (_, shape, dtype)), size in zip(self._weights.items(), self.sizes, strict=True):
            held = dtype if isinstance(x, np.ndarray) else jax.dtypes.canonicalize_dtype(dtype)
            leaves[k] = x[..., start : start + size].reshape(x.shape[:-1] + shape).astype(held)
            start += size
        return self._structure.unflatten([leaves[k] for k in sorted(leaves)])


class Initialiser:
    """A user's `init(key)`, and how widely it draws each array. That is 0 for a constant one."""

    _description = "init"

    def __init__(self, init: Callable[[Array], PyTree]) -> None:
        models = list[PyTree]()

        def outcome(init: Callable[[Array], PyTree]) -> str:
            models[:] = [init(jax.random.key(0))]
            return hash_of([leaf for leaf in jax.tree.leaves(models) if _is_weight(leaf)])

        with jax.core.eval_context():
            check_repeatable("the init of Weights", "draw from its `key`", outcome, init)
            models.append(init(jax.random.key(1)))
        self.layout, self._init = _checked_layout(models[0]), init
        gaps = np.subtract(*(self.layout.vector(model, np) for model in models))
        arrays = np.split(gaps, np.cumsum(self.layout.sizes)[:-1])
        self.spreads = [float(np.linalg.norm(a)) / math.sqrt(2 * max(len(a), 1)) for a in arrays]

    def __call__(self, key: Key, count: int) -> Array:
        keys = jax.random.wrap_key_data(random.key_words(key, count), impl="threefry2x32")
        return on_users_mesh(jax.vmap(lambda key: self.layout.vector(self._init(key), jnp)))(keys)


def _checked_layout(model: PyTree) -> Layout:
    layout = Layout(model)
    if not sum(layout.sizes):
        raise TypeError(
            "Weights needs a pytree with floating-point arrays, or a function from a key to one; "
            f"found none in {model!r:.200}"
        )
    check_count("the number of weights", sum(layout.sizes), 1, MOST_VARIABLES)
    if not is_traced(model) and not np.isfinite(layout.vector(model, np)).all():
        raise ValueError("the model's weights hold NaN or an infinity")
    return layout


@pytree
class Weights(Real):
    """The floating-point arrays of a pytree, such as a network's weights, as an unbounded space.

    Your functions receive the pytree as you wrote it, with its own dtypes. Leaves that are not
    floating-point arrays are passed through unchanged, and so are Flax's batch statistics and
    other variables that are no parameters. Everywhere else, such as in `Result.x`, `ask` and
    operators, a candidate is one vector of `n_var` weights in JAX's default precision, in the order
    of the pytree's leaves. `as_model` converts that vector to the pytree. `initial=` and
    `Problem.evaluate` accept both forms.

    Args:
        model: a function `init(key)` that returns a random pytree, or one pytree to start from. The
            pytree may be Flax variables, an NNX or Equinox module, or nested lists and dicts. A
            pytree that you pass directly becomes the first candidate.
        scale: the standard deviation of the first population around a given pytree. With `init`, it
            is the step size for arrays that `init` does not draw at random, such as zero biases.

    Examples:
        >>> Weights({"w": jnp.ones((3, 2)), "b": jnp.zeros(2)}, scale=0.5).n_var
        8
    """

    layout: Layout = static()
    init: Initialiser | None = static()
    centre: Any
    scale: Scalar

    def __init__(self, model: Callable[[Array], PyTree] | PyTree, scale: Scalar = 0.1) -> None:
        scale = check_positive("scale", scale)
        init = Initialiser(model) if _is_initialiser(model) else None
        layout = init.layout if init else _checked_layout(model)
        centre = None if init else layout.vector(model, jnp if is_traced(model) else np)
        upper = np.full(sum(layout.sizes), np.inf)
        vars(self).update(shape=upper.shape, size=upper.size, lower=-upper, upper=upper, log=None)
        vars(self).update(layout=layout, init=init, centre=centre, scale=scale)

    def __repr__(self) -> str:
        return f"Weights(n_var={self.n_var})"

    def as_model(self, x: Candidates) -> PyTree:
        """Convert a candidate to the pytree that your functions receive.

        Args:
            x: a vector of shape `(n_var,)`, such as `result.choose().x`. Any leading axes become
                leading axes of the weights.

        Returns:
            The pytree.

        Examples:
            >>> weights = Weights({"w": jnp.ones((1, 2)), "act": "relu"})
            >>> model = weights.as_model([0.5, 2.0])
            >>> model["w"].tolist(), model["act"]
            ([[0.5, 2.0]], 'relu')
        """
        x = self._as_arrays("x", x)
        if x.shape[-1:] != self.shape:
            raise ValueError(f"a candidate has {self.n_var:,} weights, but x has shape {x.shape}")
        return self.layout.model(jnp.asarray(x))

    def sample(self, key: Key, count: int) -> Array:
        self._draws(count)
        if self.init is not None:
            return self.init(key, count)
        normal = jax.scipy.special.ndtri(self._shares(key, count))
        return self.centre[None] + self.scale * normal.at[:1].set(0)

    def _kind(self) -> Hashable:
        return "Weights", self.layout

    def _widths(self) -> Array:
        """The widths of uniform distributions that have the spread of the first population."""
        sizes = self.layout.sizes
        spreads = self.init.spreads if self.init else [0.0] * len(sizes)
        each = [jnp.full(n, s or self.scale, float) for n, s in zip(sizes, spreads, strict=True)]
        return math.sqrt(12) * jnp.concatenate(each)[None]

    _scaled_widths = _widths

    def _contains(self, x: Array) -> Array:
        return jnp.isfinite(x).all(axis=1)

    def _for_users(self, x: Any) -> PyTree:
        return self.layout.model(x)

    def _from_users(self, label: str, x: Any) -> Any:
        with contextlib.suppress(ValueError):  # It may be the vector instead.
            return self.layout.vector(x, jnp if is_traced(x) else np)
        return self._as_arrays(label, x)

    def _as_arrays(self, label: str, x: Any) -> Any:
        numpy = jnp if is_traced(x) else np
        rows = x if isinstance(x, list) else [x]
        if all(getattr(row, "shape", ())[-1:] == self.shape for row in rows):
            return as_array(label, x)
        if self.layout.fits(x):
            return self.layout.vector(x, numpy)
        if isinstance(x, list) and all(map(self.layout.fits, x)):
            return numpy.stack([self._as_arrays(label, model) for model in x])
        is_plain = isinstance(x, list | tuple) or hasattr(x, "shape")
        return as_array(label, x) if is_plain else self.layout.vector(x, numpy)
