"""`tsjax update`"""

from pathlib import Path
from typing import Annotated

import typer

from tsjax._files import check_writable
from tsjax.cli import console, saving
from tsjax.cli.blocks import Besides
from tsjax.cli.groups import option
from tsjax.cli.reading import Source


def update(
    saved: Annotated[
        Path, typer.Argument(metavar="SAVED_FIT", help="A folder that `tsjax fit --out` wrote.")
    ],
    output: saving.Output,
    source: Source,
    besides: Besides,
    lower_bound: Path | None = option(
        "The dated rates that the fit's floor follows.", "FILE", panel="Besides yields"
    ),
) -> None:
    """Apply a saved fit to other dates, with its parameters as they are."""
    from tsjax.cli import running
    from tsjax.estimators.pairs import FAMILIES
    from tsjax.families import RealFamily
    from tsjax.families.unspanned import DiscreteFamily
    from tsjax.results.loading import load
    from tsjax.saving.archive import find

    fitted = load(saved)
    check_writable(
        output.out, running.OUTPUT_FILES, [*source.files, *besides.files(lower_bound), find(saved)]
    )
    # A Svensson curve is read at the fit's maturities.
    years = fitted.panel.maturities.tolist()
    panel = source.panel(svensson_maturities=years)
    with console.working("Applying the fit"):
        result = fitted.apply(besides.on(panel, lower_bound, like=fitted.panel))
    names = {cls: name for name, cls in FAMILIES.items()}
    names |= dict.fromkeys([DiscreteFamily, RealFamily], "gaussian")
    running.deliver(result, names.get(type(result.family), result.description), output)
