"""What every family provides, and the restrictions that can be put on any of them."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from tsjax._choices import NoiseKind
from tsjax._numerics.kept import shapes
from tsjax._numerics.staging import xp
from tsjax.data import Panel
from tsjax.errors import require_choice, require_count
from tsjax.families.parameters import Parameter, Restriction, resolve
from tsjax.models import AbstractModel

Values = Mapping[str, Any]

NOISE = "noise_sd"
KURTOSIS = "noise_kurtosis"
RHO = "noise_rho"


def is_noise(name: str) -> bool:
    """Whether a parameter or entry is of the measurement errors, and not of the model."""
    return name.startswith((NOISE, KURTOSIS, RHO))


class AbstractFamily(eqx.Module):
    """A set of models to search: named parameters, their bounds, and starting values from data.

    Values travel as a mapping from each parameter's name to an array of its shape. A subclass
    provides `factors`, `name`, `parameters`, `build`, `guesses` and `example`.

    Attributes:
        factors: how many the model has, from 1 to 9.
        noise: the measurement errors have one standard deviation ("common"), or one for each
            "maturity". "ar1" and "maturity-ar1" also give them an autocorrelation.
        restrictions: those made so far by `fix`, `bound` and `tie`, which are the way to add one.
    """

    relabels_draws: ClassVar[bool] = True  # False if a sampler keeps the labels of its start

    factors: eqx.AbstractVar[int]
    noise: NoiseKind = eqx.field(default="common", static=True, kw_only=True)
    restrictions: tuple[Restriction, ...] = eqx.field(default=(), kw_only=True)

    def __check_init__(self) -> None:
        require_choice("noise", self.noise, get_args(NoiseKind))
        require_count("factors", self.factors, 1, 9)

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """A short description for summaries."""

    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The model's parameters. The noise is added by the estimator."""

    @abc.abstractmethod
    def build(self, values: Values) -> AbstractModel:
        """Make a model. This is traced and differentiated.

        Args:
            values: an array for each of `parameters`, by name.

        Returns:
            The model at those values.
        """

    @abc.abstractmethod
    def guesses(self, panel: Panel, rng: np.random.Generator) -> Iterator[Values]:
        """Propose where a search may start.

        Args:
            panel: the data to take them from.
            rng: to vary them with.

        Returns:
            Values as `build` takes them, for as long as they are asked for.
        """

    @abc.abstractmethod
    def example(self) -> Values:
        """Plausible values, for simulations and demonstrations."""

    @property
    def starts(self) -> int:
        """How many guesses a search needs to find the best optimum."""
        return 8

    @property
    def traces_guesses(self) -> bool:
        """Whether it has a `guesser`, which takes traced yields. See `AbstractGuessingFamily`."""
        return False

    def derived(self, values: Values) -> dict[str, Array]:
        """Other quantities to report with standard errors. This is traced and differentiated.

        Args:
            values: as for `build`.

        Returns:
            Arrays by name; by default none.
        """
        return {}

    def relabel(self, values: Values) -> Values:
        """Choose among values that give the same model, such as those that swap two factors.

        Under `jit` it is used only if it can be traced.

        Args:
            values: as for `build`.

        Returns:
            The conventional ones.
        """
        return values

    def for_panel(self, panel: Panel) -> "AbstractFamily":
        """Fill in any settings that depend on the data, such as `anchors`.

        Args:
            panel: the one to be fitted.

        Returns:
            The family that `fit` would search.
        """
        return self

    def factor_names(self) -> list[str]:
        """A label for each factor, for tables and plots."""
        return [f"x{i + 1}" for i in range(self.factors)]

    def fix(self, named: Values | None = None, /, **values: Any) -> Self:
        """Hold parameters at given values: `fix(sigma=0.01)` or `fix(kappa_p_21=0)`.

        Args:
            named, values: by the name of a parameter or an entry, in a mapping or as keywords: one
                number, or one for each entry, in the parameter's own units.

        Returns:
            A new family.
        """
        return self._restricted("fix", {**(named or {}), **values})

    def bound(self, named: Values | None = None, /, **ranges: Any) -> Self:
        """Narrow the range of parameters: `bound(kappa_p=(0.05, None))`.

        Args:
            named, ranges: `(lower, upper)` by name, in a mapping or as keywords. None is no bound.

        Returns:
            A new family.
        """
        return self._restricted("bound", {**(named or {}), **ranges})

    def tie(self, named: Values | None = None, /, **targets: str) -> Self:
        """Make parameters equal to others, or to derived quantities: `tie(theta_p="theta_q")`.

        Args:
            named, targets: by name, in a mapping or as keywords, the name that each is to equal.

        Returns:
            A new family.
        """
        return self._restricted("tie", {**(named or {}), **targets})

    def restricts(self, name: str) -> bool:
        """Look for a parameter among the restrictions.

        Args:
            name: of a whole parameter, such as "kappa_p".

        Returns:
            Whether any restriction mentions it, or one of its entries.
        """
        return any(restriction.mentions(name) for restriction in self.restrictions)

    @property
    def _noise_by_maturity(self) -> bool:
        return self.noise.startswith("maturity")

    @property
    def _noise_persists(self) -> bool:
        return self.noise.endswith("ar1")

    def _restricted(self, kind: str, settings: Values) -> Self:
        added = tuple(Restriction.parse(kind, *item) for item in settings.items())
        family = dataclasses.replace(self, restrictions=self.restrictions + added)
        # Catch mistakes now. Those about the noise wait for a panel to name the maturities.
        known = [r for r in family.restrictions if not is_of_noise(r)]
        resolve(family.parameters(), family.derived_shapes(), known)
        return family

    def derived_shapes(self) -> dict[str, tuple[int, ...]]:
        derived = shapes(_derived, self, _zeros(self))
        return {name: a.shape for name, a in derived.items()}


def is_of_noise(restriction: Restriction) -> bool:
    kind, name, setting = restriction
    return is_noise(name) or (kind == "tie" and is_noise(setting))


def slow_to_fast(*keys: Any) -> Any:
    """The order of the factors by the first key. The next breaks ties, such as on a bound."""
    return xp.lexsort(keys[::-1])


def blank_model(family: AbstractFamily, fill: Any = jax.ShapeDtypeStruct) -> AbstractModel:
    """A model of the family with `fill(shape, dtype)` for its arrays. Nothing is compiled."""
    model = shapes(_built, family, _zeros(family))
    return jax.tree.map(lambda a: fill(a.shape, a.dtype) if hasattr(a, "shape") else a, model)


def _zeros(family: AbstractFamily) -> Values:
    return {p.name: np.zeros(p.shape) for p in family.parameters()}


@eqx.filter_jit  # only so that the trace is remembered
def _derived(family: AbstractFamily, values: Values) -> dict[str, Array]:
    return family.derived(values)


@eqx.filter_jit
def _built(family: AbstractFamily, values: Values) -> AbstractModel:
    return family.build(values)
