"""`tsjax convert`"""

from pathlib import Path
from typing import Annotated

import typer

from tsjax.cli.reading import Source, reads_yields
from tsjax.data import write_yields


@reads_yields
def convert(source: Source, out: Annotated[Path, typer.Option(help="The CSV to write.")]) -> None:
    """Rewrite yield files as clean CSV: date,1M,...,30Y, oldest first, in percent."""
    write_yields(source.panel().to_frame(), out)
