"""The `stream-cred` command. Each subcommand is a file in commands/.

Commands import the engine only when they run, so that `--help` does not wait for numba.
"""

import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

from stream_cred.cli.command import Command
from stream_cred.cli.commands import (
    backtest,
    consume,
    erase,
    explain,
    export,
    fit,
    premiums,
    publish,
    replay,
    report,
    schema,
    serve,
    set_model,
    simulate,
    tariff_fit,
    tariff_load,
    warm_up,
)
from stream_cred.cli.terminal import complain, show_warning, warned
from stream_cred.errors import DataWarning, InputError

# In the order of --help.
_COMMANDS = (
    replay.replay,
    fit.fit,
    backtest.backtest,
    report.report,
    simulate.simulate,
    premiums.premiums,
    explain.explain,
    set_model.set_model,
    erase.erase,
    serve.serve,
    consume.consume,
    publish.publish,
    export.export,
    schema.schema,
    warm_up.warm_up,
)
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # imports make many objects and no garbage

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
for _function in _COMMANDS:
    app.command(cls=Command)(_function)

_tariff = typer.Typer(no_args_is_help=True, help="Class rates by entropic GLM, and risk loadings.")
_tariff.command(cls=Command)(tariff_fit.fit)
_tariff.command(cls=Command)(tariff_load.load)
app.add_typer(_tariff, name="tariff")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"stream-cred {version('stream-cred')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Credibility premiums that update as each claim arrives."""


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0, with 2 for bad input or usage, or with 1 for any other failure."""
    warned.clear()
    if isinstance(sys.stdout, io.TextIOWrapper):  # an id may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="stream-cred")
        except InputError as error:
            complain(str(error))
            sys.exit(2)
        except Exception as error:
            if os.environ.get("STREAM_CRED_TRACEBACK"):
                raise
            complain(_describe(error))
            sys.exit(1)


class _NoPandas:
    """An import hook that hides pandas.

    Arrow imports it, where it is installed, only to ask if a value is one of its own.
    """

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def run() -> None:
    """`main`, as a process of its own, which can spare itself half a second of start-up."""
    if sys.argv[1:2] != ["tariff"]:  # whose libraries do use pandas
        sys.meta_path.insert(0, _NoPandas)
    # Arrow would reserve address space a gigabyte at a time, which a cap on memory counts.
    os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "64MiB")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        main()
    finally:
        gc.freeze()  # nothing needs collecting on the way out


def _describe(error: Exception) -> str:
    if isinstance(error, OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory for this job."
    return (
        f"{type(error).__name__}: {error}\nThis is a fault in stream-cred. "
        "Run it again with STREAM_CRED_TRACEBACK=1 for details to report."
    )
