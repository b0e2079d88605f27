"""The subcommands as one application, and how its errors are told."""

import io
import logging
import sys
from typing import Annotated

import typer

from tsfm_calib import __version__
from tsfm_calib.cli.commands import COMMANDS
from tsfm_calib.core.messages import InputError, Option, logger, naming_flags, printable


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tsfm-calib {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Show where a forecasting model's intervals fail, and repair them."""


def build_app() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_top)
    for name, command in COMMANDS.items():
        app.command(name)(command)
    return app


@naming_flags()
def run(arguments: list[str] | None) -> None:
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    logger.propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console or a pipe may lack the letters of an id
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(arguments, prog_name="tsfm-calib")
    except (InputError, OSError) as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print(f"Error: out of memory. {_less_memory(verb=(arguments or sys.argv[1:])[0])}", file=sys.stderr)
        sys.exit(2)
    finally:
        logger.handlers = []
        logger.propagate = True


def _less_memory(verb: str) -> str:
    if verb in ("forecast", "backtest", "evaluate"):
        return (
            f"Give fewer {Option('origins')}, a shorter {Option('horizon')} or {Option('context')}, or split the input "
            "by series."
        )
    if verb == "paths":
        return f"Give fewer {Option('paths')}."
    return f"Give the log as Parquet, which is taken in pieces, or give fewer {Option('threads')}."
