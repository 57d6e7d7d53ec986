"""The `tsjax` command. Each subcommand is a plain function in a file of its own."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from tsjax._numerics.xla import cache_compilations, tune_for_one_command
from tsjax._version import __version__
from tsjax.cli import backtest, convert, demo, fetch, fit, hjm, scenario, simulate, study, update
from tsjax.cli.groups import with_groups
from tsjax.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tsjax {__version__}")
        raise typer.Exit


@app.callback()
def _tsjax(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Dynamic term structure models, estimated in JAX."""


app.command()(with_groups(demo.demo))
app.command()(with_groups(fit.fit))
app.command()(with_groups(update.update))
app.command()(with_groups(scenario.scenario))
app.command()(with_groups(backtest.backtest))
app.command()(with_groups(study.study))
app.command()(with_groups(hjm.hjm))
app.command()(with_groups(simulate.simulate))
app.command()(with_groups(convert.convert))
app.command()(with_groups(fetch.fetch))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. Bad input gives status 2 and one message, without a traceback."""
    cache_compilations()
    if arguments is None:  # and so not called from a program that goes on afterwards
        tune_for_one_command()
    try:
        app(arguments, prog_name="tsjax")
    except (InputError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename and error.strerror:
            message = f"{error.filename}: {error.strerror}."
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)
