"""The `tsjax` command. Each subcommand is a plain function in a file of its own.

Help is made from their signatures, and so those files import nothing at the top that loads JAX.
"""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from typing import Any

from tsjax._stopping import exit_on_interrupt
from tsjax.errors import InputError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. Bad input gives status 2 and one message, without a traceback."""
    alone = arguments is None  # and so not called from a program that goes on afterwards
    if alone:
        exit_on_interrupt()
    if alone and os.environ.get("TSJAX_TUNE") != "0":
        # Imports and traces make many objects that live on, which collections would walk in vain.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    from tsjax.cli.commands import build, compiler_for

    words = sys.argv[1:] if arguments is None else arguments
    try:
        with compiler_for(words, alone):
            build(words)(arguments, prog_name="tsjax")
    except (InputError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename and error.strerror:
            message = f"{error.filename}: {error.strerror}."
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)


def __getattr__(name: str) -> Any:
    """`app` has every subcommand."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from tsjax.cli.commands import build

    return build()
