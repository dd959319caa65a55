"""Problems named on the command line: ours, or one in the user's file."""

import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

import moeahv_jax as mo
from moeahv_jax._util.checks import (
    MOST_OBJECTIVES,
    check_choice,
    check_count,
    check_population_size,
)
from moeahv_jax._util.names import problem_name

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
