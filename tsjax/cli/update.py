"""`tsjax update`"""

from pathlib import Path
from typing import Annotated

import typer

from tsjax._files import check_writable
from tsjax.cli import console, running, saving
from tsjax.cli.reading import Source
from tsjax.estimators.pairs import FAMILIES
from tsjax.results.loading import load
from tsjax.saving.archive import find


def update(
    saved: Annotated[
        Path, typer.Argument(metavar="SAVED_FIT", help="A folder that `tsjax fit --out` wrote.")
    ],
    output: saving.Output,
    source: Source,
) -> None:
    """Apply a saved fit to other dates, with its parameters as they are."""
    fitted = load(saved)
    check_writable(output.out, running.OUTPUT_FILES, [*source.files, find(saved)])
    # A Svensson curve is read at the fit's maturities.
    years = fitted.panel.maturities.tolist()
    with console.working():
        result = fitted.apply(source.panel(svensson_maturities=years))
    names = {cls: name for name, cls in FAMILIES.items()}
    running.deliver(result, names.get(type(result.family), result.description), output)
