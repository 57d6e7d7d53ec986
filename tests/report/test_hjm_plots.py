import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from tsjax import InputError, report
from tsjax.hjm import Surface


@pytest.fixture
def surface():
    """Rates out of order, and a flagged point."""
    rates, maturities = np.array([0.05, 0.03, 0.04, 0.06]), np.array([0.25, 1, 2, 5, 10])
    eta = np.outer(rates, 1 / (4 + maturities))
    eta[3, 4] = np.nan
    return Surface(rates, maturities, 0.01, eta, eta / 20, 0.9 * eta, 1.1 * eta, eta, eta > 0)


def test_curves_are_in_percent_on_the_axes_given(surface):
    ax = Figure().add_subplot()
    assert report.plot_volatility(surface, ax) is ax
    assert [line.get_label() for line in ax.lines] == ["3M", "5Y", "10Y"]
    assert_allclose(ax.lines[2].get_xydata(), [[3, 3 / 14], [4, 4 / 14], [5, 5 / 14], [6, np.nan]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [0.9 * 3 / 4.25, 1.1 * 6 / 4.25])
    assert "%" in ax.get_xlabel() and "percentage points" in ax.get_ylabel()
    (line,) = report.plot_volatility(surface, maturities="1Y").lines
    assert_allclose(line.get_ydata(), np.arange(3, 7) / 5)


def test_the_map_has_a_labelled_scale(surface):
    ax = report.plot_volatility_surface(surface)
    assert_allclose([*ax.get_xlim(), *ax.get_ylim()], [3, 6, 0.25, 10])
    assert ax.collections[0].zmax == pytest.approx(6 / 4.25)
    assert "percentage points" in ax.figure.axes[1].get_ylabel()


def test_local_time_is_per_percentage_point():
    (line,) = report.plot_local_time([0.04, 0.03], [500.0, 200.0]).lines
    assert_allclose(line.get_xydata(), [[3, 2], [4, 5]])


def test_a_wholly_flagged_surface_gives_empty_axes(surface):
    empty = dataclasses.replace(surface, estimate=np.nan * surface.estimate)
    assert not report.plot_volatility(empty).lines
    assert not report.plot_volatility_surface(empty).collections


def test_bad_shapes(surface):
    with pytest.raises(InputError, match="two rates and two maturities"):
        report.plot_volatility_surface(dataclasses.replace(surface, estimate=np.ones((4, 1))))
    with pytest.raises(InputError, match="one local time for each rate"):
        report.plot_local_time([0.03, 0.04], [1.0])


def test_matplotlib_loads_late_and_pyplot_never():
    script = (
        "import sys, tsjax.cli, tsjax.report; assert 'matplotlib' not in sys.modules;"
        "tsjax.report.plot_local_time([0.03], [1.0]); assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
