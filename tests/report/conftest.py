import base64
import dataclasses
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import tsjax
from tsjax.estimators.base import Plan
from tsjax.estimators.modes import Modes
from tsjax.estimators.sampled import Point, posterior_fields, sample_estimate
from tsjax.families.space import ParameterSpace


class Page(HTMLParser):
    """What a browser would find in a report."""

    def __init__(self, path):
        super().__init__()
        self.html, self.tags, self.pictures, self.text = path.read_text("utf-8"), [], {}, {}
        self.section = "head"
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, attributes := dict(attributes)))
        if tag == "section":
            self.section = attributes["id"]
        if tag == "img":
            kind, data = attributes["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures[attributes["alt"]] = ElementTree.fromstring(base64.b64decode(data))

    def handle_data(self, data):
        self.text[self.section] = re.sub(r"\s+", " ", f"{self.text.get(self.section, '')} {data}")

    @property
    def sections(self):
        return list(self.text)[1:]


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def sampled(vasicek_fit):
    """A posterior with made-up chains, in which kappa_p wanders slowly."""
    fit, rng = vasicek_fit, np.random.default_rng(0)
    space = ParameterSpace(fit.family, fit.panel)
    point, z = fit.params[space.free].to_numpy(), rng.normal(size=(2, 20, len(space.free)))
    z[..., space.free.index("kappa_p")] = np.linspace(-1, 1, 40).reshape(2, 20)
    xs = point + 0.5 * fit.se[space.free].to_numpy() * z
    stats = {name: rng.normal(size=(2, 20)) for name in ("loglik", "logprior")}
    plan = Plan(space, 1)
    estimate = sample_estimate(plan, xs, Point(point, 0), stats, Modes.of(np.zeros(1), point[None]))
    fields = posterior_fields(plan, estimate, fit.panel)
    own = {"priors": {}, "prior_text": {"kappa_p": "Normal(0, 5)"}, "point": point}
    return tsjax.BayesResult(**fields, **own)


@pytest.fixture(scope="session")
def with_yields(vasicek_fit):
    def replace(yields, dates=vasicek_fit.panel.days):
        panel = tsjax.Panel(yields, vasicek_fit.panel.maturities, vasicek_fit.panel.dt, dates)
        return dataclasses.replace(vasicek_fit, panel=panel)

    return replace
