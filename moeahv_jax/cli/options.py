"""What several commands share: their options, and the problems that they name."""

import importlib.util
import inspect
import os
import re
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import moeahv_jax as mo
from moeahv_jax._util.checks import (
    MOST_OBJECTIVES,
    check_choice,
    check_count,
    check_population_size,
)
from moeahv_jax._util.names import AUTOMATIC, CACHE_SWITCH, problem_name
from moeahv_jax.io.numbers import parse_numbers

if TYPE_CHECKING:
    from moeahv_jax import Problem

Seeds = Annotated[int, typer.Option(min=1, help="The number of runs. Their seeds count from 0.")]
PopSize = Annotated[int, typer.Option(help="The number of individuals in a population.")]
NObj = Annotated[
    int | None, typer.Option(help="The number of objectives of a scalable test problem.")
]
Shift = Annotated[int | None, typer.Option(help="A seed that moves a test problem's optimum.")]
NVar = Annotated[
    int | None, typer.Option(help="The number of variables of a scalable test problem.")
]
Reference = Annotated[
    str | None,
    typer.Option("--reference", "-r", help='The reference point for HV, such as "10 10".'),
]
X64 = Annotated[bool, typer.Option("--x64", help="Run in float64.")]
CrossoverEta = Annotated[
    float | None, typer.Option(help="The distribution index of SBX. [default: 20]")
]
CrossoverProb = Annotated[
    float | None, typer.Option(help="The probability of crossing two parents. [default: 1]")
]
MutationEta = Annotated[
    float | None, typer.Option(help="The distribution index of mutation. [default: 20]")
]
MutationProb = Annotated[
    float | None, typer.Option(help="The probability that a variable mutates. [default: 1 / n_var]")
]
Cache = Annotated[bool, typer.Option(help="Keep compiled programs on disk for the next time.")]


def _set_jax(name: str, value: bool) -> None:
    """Change a setting of JAX, without importing it for that."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


def configure(*, x64: bool, cache: bool) -> None:
    """Set JAX and the disk cache up for a command."""
    if x64:
        _set_jax("jax_enable_x64", True)
    if not cache:
        os.environ[CACHE_SWITCH] = "off"
        _set_jax("jax_enable_compilation_cache", False)


def _given(**options: Any) -> dict[str, Any]:
    return {option: value for option, value in options.items() if value is not None}


def operators_of(
    crossover_eta: float | None,
    crossover_prob: float | None,
    mutation_eta: float | None,
    mutation_prob: float | None,
) -> dict[str, Any]:
    """The operators of which any setting was given, as arguments of an algorithm."""
    crossover = _given(eta=crossover_eta, prob=crossover_prob)
    mutation = _given(eta=mutation_eta, prob=mutation_prob)
    return _given(
        crossover=mo.operators.sbx(**crossover) if crossover else None,
        mutation=mo.operators.polynomial_mutation(**mutation) if mutation else None,
    )


def build_algorithm(name: str, **options: Any) -> Any:
    """The named algorithm with those options that were given. `auto` takes none, and gives None."""
    factory, given = (lambda: None) if name == AUTOMATIC else getattr(mo, name), _given(**options)
    for option in given.keys() - inspect.signature(factory).parameters.keys():
        flags = (
            f"{option}-eta or --{option}-prob" if option in ("crossover", "mutation") else option
        )
        raise ValueError(f"{name} has no --{flags.replace('_', '-')}")
    return factory(**given)


def parse_point(text: str, m: int | None) -> np.ndarray:
    """A reference point of `m` values, if that number is known."""
    # Commas part the values, unless spaces or semicolons do and the commas are decimal marks.
    words = [word for word in re.split(r"[\s;]+|,\s", text.strip("[]() ")) if word]
    words = words[0].split(",") if len(words) == 1 and m != 1 else words
    try:
        point = parse_numbers(words, None, ".")
    except ValueError as error:
        raise ValueError(f"the reference point {text!r}: {error}") from None
    if m not in (None, len(point)):
        raise ValueError(f"the reference point has {len(point)} values, but the points have {m}")
    return point


def as_reference(text: str | None, problems: Sequence["Problem"]) -> np.ndarray | None:
    """The reference point of --reference, which must fit every problem."""
    return None if text is None else [parse_point(text, problem.n_obj) for problem in problems][0]  # noqa: RUF015


def listed(values: Sequence[str]) -> list[str]:
    """Names that were given with commas, or by repeating an option."""
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


_modules: dict[str, ModuleType] = {}


def _import(path: Path) -> ModuleType:
    """Import a file under its own name if that is free, so that worker processes can find it."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file")
    path = path.resolve()
    if str(path) not in _modules:
        name = path.stem if path.stem not in sys.modules else f"_problem_{len(_modules)}"
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.path.append(str(path.parent))
        _modules[str(path)] = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return _modules[str(path)]


def find_problem(
    text: str, n_obj: int | None, n_var: int | None, shift: int | None, pop_size: int
) -> "mo.Problem":
    """A problem by name, or from `FILE.py:NAME`: a `Problem`, or a function that returns one."""
    file, _, name = (text + ":problem" if text.endswith(".py") else text).rpartition(":")
    if not file.endswith(".py"):
        # These come before JAX is imported, and before any bounds are made.
        name = problem_name(text)
        check_population_size(pop_size, n_var or 1)
        check_count("--n-obj", 2 if n_obj is None else n_obj, 2, MOST_OBJECTIVES)
        return mo.get_problem(name, n_obj=n_obj, n_var=n_var, shift=shift)
    if (n_obj, n_var, shift) != (None, None, None):
        raise ValueError(f"--shift, --n-obj and --n-var are for test problems, not for {file}")
    public = {k: v for k, v in vars(_import(Path(file))).items() if not k.startswith("__")}
    found = public[check_choice(f"name in {file}:", name, public)]
    code = getattr(found, "__code__", None)
    if code is not None and code.co_argcount == len(found.__defaults__ or ()):
        found = found()
    if not isinstance(found, mo.Problem):
        raise TypeError(f"{text} is a {type(found).__name__}, not a Problem")
    return found


def ran_users_code() -> bool:
    """Whether a file of the user's has been imported."""
    return bool(_modules)


def where_in_users_code(error: BaseException) -> str:
    """The last line of the user's files that an error passed through, if any."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in _modules]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}: " if frames else ""
