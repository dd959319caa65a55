"""Runs in the accelerator's backend: where they rest, and how many advance together."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax._backend import device
from moeahv_jax.runner import batch, drive
from tests.shared import SQUARE, Toy


def line(x):
    return [x[0], 1 - x[0] + x[1]]


@pytest.fixture(autouse=True)
def _accelerator(monkeypatch):
    monkeypatch.setenv("MOEAHV_KERNELS", "accelerator")
    monkeypatch.setattr(drive, "_GROWTH", 1)  # A segment for each generation.


@pytest.fixture
def copies(monkeypatch):
    """The runs in each copy from a device to the host."""
    sizes, write = [], batch.write_rows

    def counted(tree, index, rows):
        sizes.extend([len(index)] * isinstance(tree, batch.Runs))
        write(tree, index, rows)

    monkeypatch.setattr(batch, "write_rows", counted)
    return sizes


@pytest.mark.parametrize("host", [False, True], ids=["jax", "host"])
def test_runs_come_home_only_for_a_checkpoint_or_for_lack_of_room(
    host, copies, tmp_path, monkeypatch
):
    problem = mo.Problem(line, SQUARE, host=host)

    def call(**options):
        copies.clear()
        options |= {"seeds": range(4), "history": True, "ref": 2, "patience": 5}
        result = mo.minimize(problem, Toy(6), generations=5, **options)
        return result.x, result.history.hv, result.evaluations

    resident = call()
    assert sum(copies) == 4 * (1 + host)  # On the host, they start there.
    chex.assert_trees_all_equal(call(checkpoint=tmp_path / "a.npz", checkpoint_every=0), resident)
    assert sum(copies) >= 4 * 5
    monkeypatch.setattr(drive, "_RESIDENT_SHARE", 0)
    chex.assert_trees_all_equal(call(), resident)
    assert sum(copies) >= 4 * 5


@pytest.mark.slow
def test_chunks_are_narrowed_until_the_users_objective_fits(monkeypatch):
    def hungry(x):
        return jnp.sort(x[0] * jnp.sin(jnp.arange(20_000.0) + x[1]))[jnp.array([0, -1])]

    problem, widths, advance = mo.Problem(hungry, SQUARE), set(), drive.Driver.advance
    monkeypatch.setattr(
        drive.Driver, "advance", lambda f, *a: widths.add(f.width) or advance(f, *a)
    )
    monkeypatch.setattr(device, "_memory_of", lambda _: 4_000_000)
    result = mo.minimize(problem, Toy(6), generations=1, seeds=range(32))
    # A run sorts three candidates at a time, in 0.24 MB, and a program may have half of the memory.
    assert 1 <= max(widths) <= 8
    assert result.evaluations.tolist() == [12] * 32
    monkeypatch.setattr(device, "_memory_of", lambda _: 40_000)
    with pytest.raises(ValueError, match=r"one candidate needs .* and the device has"):
        mo.minimize(problem, Toy(6), generations=1)


def test_stepped_seeds_are_evaluated_together_unless_they_call_the_host(monkeypatch):
    texts, install, calls = [], drive.Driver.fits, []

    def watched(driver):
        fits = install(driver)
        own = (
            program
            for key, program in driver.programs.compiled.items()
            if key[0] is drive._EVALUATE
        )
        texts.extend(program.compiled.as_text() for program in own)
        return fits

    def through_the_host(x):
        return jax.pure_callback(lambda a: calls.append(a) or a, x, x, vmap_method="sequential")

    monkeypatch.setattr(drive.Driver, "fits", watched)
    options = {"generations": 2, "seeds": range(3), "fuse": False}
    result = mo.minimize(mo.Problem(line, SQUARE), Toy(6), **options)
    np.testing.assert_allclose(result.f, np.stack(line(result.x.T)).T, atol=1e-6)
    assert [" while(" in text for text in texts] == [False]
    mo.minimize(mo.Problem(through_the_host, SQUARE), Toy(6), **options)
    assert len(calls) == 3 * 18
