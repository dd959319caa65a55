"""Programs and files of earlier releases keep working. Never make a release's folder again."""

import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import moeahv_jax as mo
from tests.releases import calls
from tests.releases.calls import (
    CALLS,
    CONTINUED_TO,
    SAVED_AFTER,
    VERSIONED,
    call,
    flat,
    study,
    warm_start,
)
from tests.releases.record import public_values
from tests.releases.surface import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
FILES = [(f, p.name.split(".")[0]) for f in RELEASES for p in sorted(f.glob("*.expected.npz"))]
# Every checkpoint is taken up. These save no state that others do not, so they need not go on too.
REPEATS = """host_aux_version host_es host_stack params ranges several shifted weights all_forms
    subsets ibea hype gde3 fv_moea sms_emoa genetic_algorithm own_mutation""".split()
CONTINUED = [(folder, name) for folder, name in FILES if name not in REPEATS]
RELEASES_WITH_VERSIONS = [folder for folder in RELEASES if (folder / "cells").exists()]
WARM_STARTS = [path for folder in RELEASES for path in sorted(folder.glob("*.warm.npz"))]
# These choose other parents or survivors now, and still go on from the saved individuals.
IMPROVED = {
    (release, name)
    for release in ("26cf694", "ab49bb6")
    for name in ("moea_hv", "moea_hv_plus", "constrained", "moead", "nsga3")
}
# In these a far point is demoted.
IMPROVED |= {("ab49bb6", n) for n in ("callback", "version_callback", "version_library_params")}
# In this run rounding decides a tie, so it parts from the release's with another compiler.
TIED = {("35efeb5", "warm_start")}
# These were in float32, and part from the release's as they go on in float64.
WIDENED = ("host", "host_aux", "host_skipping", "version_host")
# These were memoized, or did not count the calls that check a checkpoint.
RECOUNTED = ("host_memoized", "host_skipping", "version_memoized", "asked_to_memoize")
CHANGELOG = (Path(__file__).parents[2] / "CHANGELOG.md").read_text("utf-8")
ANNOUNCED = {"memoize has another default": "`memoize` is off by default"}
each_file = pytest.mark.parametrize(
    ("folder", "name"), FILES, ids=[f"{folder.name}-{name}" for folder, name in FILES]
)


def as_rows(x):
    return np.dstack([part.reshape(*part.shape[:2], -1) for part in jax.tree.leaves(x)])


@functools.cache
def is_on_host(name):
    return getattr(CALLS[name]()[0], "host", False)


def check(results, folder, name, prefix, tolerance=0, resumed=False):
    stage = prefix.split("/")[0]
    with np.load(folder / f"{name}.expected.npz") as file:
        expected = {key: file[key] for key in file if key.startswith(prefix)}
    found = {f"{stage}/{key}": value for key, value in public_values(results).items()}
    if folder.name in ("26cf694", "ab49bb6"):
        found = {key: value for key, value in found.items() if "/later/" not in key}
    if resumed and name in RECOUNTED:
        found, expected = (
            {key: value for key, value in values.items() if "objective_calls" not in key}
            for values in (found, expected)
        )
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        may_widen = resumed and ("/history/" in key or is_on_host(name))
        if may_widen and value.dtype in (np.float32, np.int32):
            found[key] = found[key].astype(value.dtype)
        if tolerance and value.dtype.kind == "f":
            np.testing.assert_allclose(found[key], value, 0, tolerance, err_msg=key, strict=True)
        else:
            np.testing.assert_array_equal(found[key], value, err_msg=key, strict=True)


@each_file
def test_results_and_checkpoints_open_whole(folder, name):
    check([mo.load(folder / f"{name}.result.npz")], folder, name, "saved/0/")
    check(flat(mo.load(folder / f"{name}.checkpoint.npz")), folder, name, "saved/")


@pytest.mark.slow
@each_file
def test_a_checkpoint_is_taken_up_by_its_call(folder, name, tmp_path):
    options = {"checkpoint": shutil.copy(folder / f"{name}.checkpoint.npz", tmp_path)}
    with jax.enable_x64(name == "float64"):
        resumed = call(name, SAVED_AFTER, final_draws=0, **options)
    check(resumed, folder, name, "saved/", resumed=True)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "name"), CONTINUED, ids=[f"{f.name}-{n}" for f, n in CONTINUED])
def test_a_checkpoint_goes_on_as_it_would_have_in_its_release(folder, name, tmp_path):
    path = shutil.copy(folder / f"{name}.checkpoint.npz", tmp_path)
    with jax.enable_x64(name == "float64"):
        continued = call(name, CONTINUED_TO, checkpoint=path, final_draws=0)
    if (folder.name, name) not in IMPROVED | TIED and name not in WIDENED:
        return check(continued, folder, name, "continued/", 1e-5, resumed=True)
    (result,), saved, problem = continued, mo.load(folder / f"{name}.result.npz"), CALLS[name]()[0]
    assert (result.evaluations == 8 * (CONTINUED_TO + 1)).all()
    fresh = np.where(np.isnan(result.f), np.nan, problem.evaluate(result.x))  # Some are skipped.
    np.testing.assert_allclose(result.f, fresh, 1e-6 * problem.host, 1e-6)
    assert name == "host_skipping" or np.isfinite(result.f).all()
    for old, new in zip(*map(as_rows, (saved.x, result.x)), strict=True):
        assert 0 < (old[:, None] == new[None]).all(axis=2).any(axis=0).mean() < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", VERSIONED)
@pytest.mark.parametrize("folder", RELEASES_WITH_VERSIONS, ids=lambda folder: folder.name)
def test_files_with_a_version_are_evaluated_again_once(folder, name, tmp_path, capsys):
    path = shutil.copy(folder / f"{name}.checkpoint.npz", tmp_path)
    for notes in (1, 0):
        call(name, SAVED_AFTER, checkpoint=path)
        assert capsys.readouterr().err.count("evaluated again") == notes
    result = mo.load(folder / f"{name}.result.npz")
    warm = mo.minimize(VERSIONED[name](), mo.nsga2(8), initial=result, generations=0)
    assert warm.evaluations.tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("folder", RELEASES_WITH_VERSIONS, ids=lambda folder: folder.name)
def test_a_studys_cells_open_and_stay_beside_new_ones(folder, tmp_path):
    cells = list(shutil.copytree(folder / "cells", tmp_path / "cells").iterdir())
    study(VERSIONED["version_host"](), tmp_path / "cells")
    assert len(list((tmp_path / "cells").iterdir())) == len(cells) + 1
    assert [mo.load(path).evaluations.tolist() for path in cells] == [[30, 30]] * len(VERSIONED)


def test_released_weights_in_another_layout_are_refused(tmp_path):
    path = shutil.copy(RELEASES[0].with_name("35efeb5") / "given_weights.checkpoint.npz", tmp_path)
    space = mo.Weights({"b": np.array([0, 1], np.float32), "w": np.float32(1)})

    def of_a_model(model):
        return calls.of_a_model({"w": model["b"], "b": model["w"]})

    with pytest.raises(ValueError, match="other objectives"):
        mo.minimize(mo.Problem(of_a_model, space), mo.nsga2(8), seeds=[3, 7], checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize("path", WARM_STARTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_warm_start_keeps_its_budget(path, tmp_path):
    name = path.name.split(".")[0]
    problem, result = CALLS[name]()[0], mo.load(path.with_name(f"{name}.result.npz"))
    assert warm_start(problem, result, 0).evaluations.tolist() == [0, 0]
    copy = shutil.copy(path, tmp_path)
    resumed = warm_start(problem, result, SAVED_AFTER, checkpoint=copy, final_draws=0)
    np.testing.assert_array_equal(resumed.f, mo.load(path).f)
    if not (problem.noisy or problem.host):  # A new run on the host is in float64.
        np.testing.assert_allclose(warm_start(problem, result, SAVED_AFTER).f, resumed.f, 0, 1e-5)


def breaks(old, new):
    """Why some call of the old signature would fail with the new one, or mean something else."""
    faults, by_name = [], {parameter[0]: parameter for parameter in new}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            faults.append(f"{name} is gone")
            continue
        _, new_kind, new_default = by_name[name]
        if kind != "KEYWORD_ONLY" and (new_kind != kind or new.index(by_name[name]) != place):
            faults.append(f"{name} has moved")
        if default not in (None, new_default):
            faults.append(f"{name} has another default")
    added = [p for p in new if p[0] not in {name for name, *_ in old} and "VAR_" not in p[1]]
    return faults + [f"{name} is required" for name, _, default in added if default is None]


def test_what_counts_as_a_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a], [a, b]) == []
    assert breaks([a, b], [a]) == ["b is gone"]
    assert breaks([b], [a, b]) == ["b has moved", "a is required"]
    assert breaks([b], [["b", "KEYWORD_ONLY", "2"]]) == ["b has moved", "b has another default"]


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_public_names_arguments_and_flags_still_hold(folder):
    old, new = json.loads((folder / "surface.json").read_text()), surface()
    for name, parameters in old["signatures"].items():
        faults = breaks(parameters, new["signatures"][name])
        assert [fault for fault in faults if fault not in ANNOUNCED] == [], name
        assert all(ANNOUNCED[fault] in CHANGELOG for fault in faults)
    for name, members in old["members"].items():
        assert set(members) <= set(new["members"][name]), name
    assert {flag: new["flags"].get(flag) for flag in old["flags"]} == old["flags"]
    commands = {flag.split()[0] for flag in old["flags"]}
    added = {flag: about for flag, about in new["flags"].items() if flag not in old["flags"]}
    assert [f for f, (_, needed) in added.items() if needed and f.split()[0] in commands] == []
