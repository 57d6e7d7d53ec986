"""The argument and options of every command that reads yields from files.

A command takes them all by having a parameter called `source`:

    @reads_yields
    def fit(source: Source, factors: int = 3) -> None:
        panel = source.panel()
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from tsjax.data import Panel, read_yields
from tsjax.data.grid import Frequency
from tsjax.data.read import to_stderr
from tsjax.data.units import Units


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Reading the file")


@dataclasses.dataclass(frozen=True)
class Source:
    """Files of yields, and how to read them. The options are those of `read_yields`."""

    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Files of yields. Several are joined by date."),
    ]
    start: Annotated[str | None, _option("First date: 2001-06-29, 2001-06 or 2001.", "DATE")] = None
    end: Annotated[str | None, _option("Last date, included.", "DATE")] = None
    frequency: Annotated[Frequency | None, _option("Keep the last yields of each period.")] = None
    maturities: Annotated[str | None, _option("Maturities to keep: 3M,1Y,10Y.", "LIST")] = None
    units: Annotated[Units | None, _option("Units of the numbers in the file.")] = None

    @property
    def options(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "files"}

    def panel(self, report: Callable[[str], None] = to_stderr) -> Panel:
        """Read zero yields, and tell standard error (or `report`) what was inferred."""
        return read_yields(self.files, report=report, **self.options)


def reads_yields(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Source` in place of a command's `source` parameter."""
    shared = inspect.signature(Source).parameters
    own = dict(inspect.signature(command, eval_str=True).parameters)
    del own["source"]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        source = Source(**{name: arguments.pop(name) for name in shared})
        command(source=source, **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own.values(), *shared.values())]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
