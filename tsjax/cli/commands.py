"""The subcommands, put together."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pkgutil import resolve_name
from typing import Annotated

import typer

from tsjax._version import __version__
from tsjax.cli import origin
from tsjax.cli.groups import with_groups

_WITH_JAX = "demo", "fit", "update", "scenario", "compare", "backtest", "study", "hjm", "simulate"
_REPEATED = "fit", "update"  # and so likely to want the programs of the last command
_ALL = *_WITH_JAX, "convert", "fetch"


def compiler_for(arguments: Sequence[str], alone: bool) -> AbstractContextManager:
    """Set JAX up if the command will need it. This comes first, so programs load during imports.

    Args:
        alone: whether the process is the command's own.
    """
    if not arguments or arguments[0] not in _WITH_JAX or "--help" in arguments:
        return nullcontext()
    from tsjax._numerics import kept, xla

    if not alone:
        xla.cache_compilations()
        return nullcontext()
    xla.enable_cache()
    xla.tune_for_one_command()
    return kept.loading() if arguments[0] in _REPEATED else nullcontext()


def build(arguments: Sequence[str] = ()) -> typer.Typer:
    """With only the subcommand that `arguments` name, if any, since each takes time to add."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_tsjax)
    origin.arguments[:] = map(str, arguments)
    named = [name for name in arguments[:1] if name in _ALL]
    for name in () if list(arguments) == ["--version"] else named or _ALL:
        app.command()(with_groups(resolve_name(f"tsjax.cli.{name}:{name}")))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tsjax {__version__}")
        raise typer.Exit


def _tsjax(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Dynamic term structure models, estimated in JAX."""
