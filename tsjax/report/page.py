"""A page that is built a part at a time, and that says which parts could not be made."""

import base64
import dataclasses
import functools
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from tsjax._display import Summary, Table
from tsjax._version import __version__
from tsjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INCHES = (5.6, 3.5)
_MARGINS = {"left": 0.135, "right": 0.96, "bottom": 0.14, "top": 0.85}
_COLORS = ["#1f6fb2", "#d9711a", "#2e9468", "#b5446e", "#7a5fb0", "#8c6d31", "#3aa6c2", "#666666"]
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.prop_cycle": f"cycler(color={_COLORS})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.45",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "lines.linewidth": 1.3,
    "text.parse_math": False,  # names are the user's, and may hold a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "tsjax",  # so that the same result gives the same file
}


class Picture(NamedTuple):
    description: str
    source: str  # a data URL


@dataclasses.dataclass
class Section:
    title: str
    text: list[str] = dataclasses.field(default_factory=list)
    problems: list[str] = dataclasses.field(default_factory=list)
    pictures: list[Picture] = dataclasses.field(default_factory=list)
    tables: list[Table] = dataclasses.field(default_factory=list)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Record an error of any kind and go on: the rest of the page is still worth having."""
        try:
            yield
        except Exception as error:
            cause = f"{type(error).__name__}: " * (not isinstance(error, InputError)) + str(error)
            self.problems.append(f"The report lacks {what}. {cause}")

    def plot(self, plot: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        """Add what `plot(*arguments, ax, **options)` draws."""
        name = plot.__name__.removeprefix("plot_").replace("_", " ")
        with self.attempt(f"a plot of the {name}"):
            self.pictures.append(_picture(lambda ax: plot(*arguments, ax, **options)))


@dataclasses.dataclass
class Page:
    summary: Summary
    sections: list[Section] = dataclasses.field(default_factory=list)
    lead: Section = dataclasses.field(default_factory=lambda: Section(""))  # beside the summary's
    origin: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, title: str, *text: str) -> Section:
        self.sections.append(section := Section(title, list(text)))
        return section

    @contextmanager
    def section(self, title: str, *text: str) -> Iterator[Section]:
        """A new section, which keeps what it has if the block fails."""
        section = self.add(title, *text)
        with section.attempt(f"all or part of the section {title!r}"):
            yield section

    @property
    def problems(self) -> list[str]:
        sections = self.lead, *self.sections
        return list(dict.fromkeys(text for section in sections for text in section.problems))

    def to_html(self) -> str:
        return _template().render(page=self, version=__version__)


def prepare() -> None:
    """Load what any page needs, which a command can do while XLA works."""
    import_module("matplotlib.figure")
    import_module("matplotlib.backends.backend_svg")
    _template()


@functools.cache
def _template() -> Any:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("tsjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("report.html")


def _picture(draw: Callable[[Any], Any]) -> Picture:
    """As SVG, in the page's own style whatever the user's is."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(_STYLE, after_reset=True):
        figure = Figure(_INCHES, dpi=72)
        figure.subplots_adjust(**_MARGINS)
        draw(ax := figure.add_subplot())
        svg = _svg(figure)
        if _overflows(figure):  # fitting the margins doubles the time, and is seldom needed
            figure.set_layout_engine("tight")
            svg = _svg(figure)
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return Picture(ax.get_title("left"), source)


def _svg(figure: "Figure") -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    return file.getvalue()


def _overflows(figure: "Figure") -> bool:
    """Whether a label of a figure that has been drawn lies partly outside it."""
    from matplotlib.text import Text

    outermost: list[Any] = []
    for ax in figure.axes:
        parts = ax.xaxis.label, ax.yaxis.label, *ax.get_children()
        outermost += [ax.get_legend(), *(p for p in parts if isinstance(p, Text) and p.get_text())]
    boxes = (artist.get_window_extent() for artist in outermost if artist is not None)
    return not all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
