"""The `moeahv` command."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from moeahv_jax import __version__
from moeahv_jax.cli.distances import epsilon, igd
from moeahv_jax.cli.fronts import nondominated, rank
from moeahv_jax.cli.hv import hv
from moeahv_jax.cli.options import ran_users_code, where_in_users_code
from moeahv_jax.cli.plot import plot
from moeahv_jax.cli.run import run
from moeahv_jax.cli.studies import compare, reproduce

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (run, hv, nondominated, rank, igd, epsilon, compare, reproduce, plot):
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Hypervolume, and the evolutionary algorithms it guides."""
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit


def _one_line(error: Exception) -> str:
    if hasattr(error, "format_message"):
        text = error.format_message()
    elif isinstance(error, OSError) and error.filename and error.strerror:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, ValueError | IndexError | TypeError | OSError | ImportError):
        text = str(error)
    else:
        text = f"{type(error).__name__}: {error}"
    return " ".join(f"{where_in_users_code(error)}{text}".split())


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"moeahv: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. An error is one line on standard error."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return app(args=arguments, prog_name="moeahv", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        if os.environ.get("MOEAHV_TRACEBACK"):
            raise
        print(f"moeahv: {_one_line(error)}", file=sys.stderr)
        return getattr(error, "exit_code", 1)


def command() -> int:
    """`main` as a process of its own."""
    # Tracing makes many long-lived objects, and searching them for cycles, as they come and again
    # on exit, would take most of a second.
    gc.set_threshold(100_000)
    status = main()
    if not ran_users_code():  # Its objects may need the last search, to close their files.
        gc.freeze()
    return status
