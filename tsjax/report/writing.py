"""`write_report`"""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from tsjax._files import atomic_write
from tsjax.errors import InputError
from tsjax.hjm.analysis import Analysis
from tsjax.report.fit_page import fit_page
from tsjax.report.hjm import hjm_page
from tsjax.report.page import Page
from tsjax.report.scenario import scenario_page
from tsjax.report.study import study_page
from tsjax.results.result import AbstractResult
from tsjax.results.scenario_tables import Scenario
from tsjax.studies import Study

FILE_NAME = "report.html"

Subject = AbstractResult | Study | Analysis | Scenario


class ReportWarning(UserWarning):
    """A report was written without some part. The page says so too."""


def write_report(
    subject: Subject, path: str | os.PathLike[str], *, notes: str | Sequence[str] = ()
) -> Path:
    """Write one HTML file that needs no other, and return its path.

    A part that cannot be made is left out, with a `ReportWarning` that gives the reason.

    Args:
        subject: what `fit`, `load`, `study`, `hjm.analyse` or a result's `scenario` returned.
        path: a name that ends in `.html`, or a folder to hold `report.html`.
        notes: paragraphs of your own, such as the results of tests, to go above the first tables.
    """
    target = Path(path).expanduser()
    if target.is_dir() or target.suffix.lower() not in (".html", ".htm"):
        if target.is_file():
            raise InputError(f"{target} is a file. Give a name that ends in .html, or a folder.")
        target = target / FILE_NAME
    page = _page(subject, [notes] if isinstance(notes, str) else list(map(str, notes)))
    with atomic_write(target) as file:
        file.write(page.to_html().encode())
    for problem in page.problems:
        warnings.warn(problem, ReportWarning, stacklevel=2)
    return target


def _page(subject: Subject, notes: Sequence[str]) -> Page:
    if isinstance(subject, AbstractResult):
        return fit_page(subject, notes)
    if isinstance(subject, Study):
        return study_page(subject, notes)
    if isinstance(subject, Analysis):
        return hjm_page(subject, notes)
    if isinstance(subject, Scenario):
        return scenario_page(subject, notes)
    raise InputError(
        "A report is of what fit, load, study or hjm.analyse returns, not of a "
        f"{type(subject).__name__}."
    )
