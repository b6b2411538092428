"""Response distributions and their links."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ._core.errors import MixedSelError, check_choice, did_you_mean
from ._core.records import Floats, Sample

LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "gamma": ("log",),
    "negative_binomial": ("log",),
}
_NAMES = {name: (name, links[0]) for name, links in LINKS.items()} | {
    "probit": ("binomial", "probit"),
    "cloglog": ("binomial", "cloglog"),
    "negativebinomial": ("negative_binomial", "log"),
    "negbin": ("negative_binomial", "log"),
}
_STATSMODELS_FAMILIES = "statsmodels.genmod.families.family"
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Family:
    """A distribution with its link.

    Methods that take `theta` need the negative binomial's shape, and ignore it for other families.
    """

    name: str
    link: str
    estimates_scale: bool
    theta: float | None = None  #: a negative binomial shape that the user fixed

    @property
    def estimates_theta(self) -> bool:
        return self.name == "negative_binomial" and self.theta is None

    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""
        if self.link == "identity":
            return eta
        if self.link == "logit":
            return special.expit(eta)
        if self.link == "probit":
            return special.ndtr(eta)
        grown = np.exp(np.minimum(eta, 700.0))
        return grown if self.link == "log" else -np.expm1(-grown)

    def mean_slope(self, eta: Floats) -> Floats:
        """The derivative of the inverse link."""
        if self.link == "identity":
            return np.ones_like(eta)
        if self.link == "logit":
            return special.expit(eta) * special.expit(-eta)
        if self.link == "probit":
            return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)
        grown = np.exp(np.minimum(eta, 700.0))
        return grown if self.link == "log" else grown * np.exp(-grown)

    def variance(self, mean: Floats, theta: float | None = None) -> Floats:
        """The variance of a response of unit weight and unit scale."""
        if self.name == "gaussian":
            return np.ones_like(mean)
        if self.name == "binomial":
            return np.maximum(mean * (1 - mean), _EPSILON)
        if self.name == "poisson":
            return mean
        if self.name == "gamma":
            return mean**2
        assert theta is not None
        return mean + mean**2 / theta

    def unit_deviance(self, y: Floats, mean: Floats, theta: float | None = None) -> Floats:
        """Each row's deviance at unit weight."""
        if self.name == "gaussian":
            return (y - mean) ** 2
        if self.name == "binomial":
            mean = np.clip(mean, _EPSILON, 1 - _EPSILON)
            return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))
        mean = np.clip(mean, 1e-150, 1e150)
        if self.name == "poisson":
            return 2 * special.kl_div(y, mean)
        if self.name == "gamma":
            return 2 * (y / mean - 1 - np.log(y / mean))
        assert theta is not None
        return 2 * (special.rel_entr(y, mean) + (y + theta) * np.log1p((mean - y) / (y + theta)))

    def saturated_llf(self, sample: Sample, scale: float, theta: float | None = None) -> float:
        """The log-likelihood at mean = y, over the rows of positive weight.

        The log-likelihood at any mean is this less the weighted deviance over twice the scale. A binomial or
        Poisson model with an estimated scale has no likelihood, and gets the extended quasi-likelihood.
        """
        used = sample.weights > 0
        y, weights = sample.y[used], sample.weights[used]
        if self.name == "gaussian":
            return float(0.5 * np.log(weights / (2 * np.pi * scale)).sum())
        if self.name == "gamma":
            shape = weights / scale
            return float((shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)).sum())
        if self.name == "binomial":
            trials = weights if sample.trials is None else sample.trials[used]
            ways = -np.log1p(trials) - special.betaln(1 + trials * y, 1 + trials * (1 - y))
            each = ways / trials - special.entr(y) - special.entr(1 - y)
        elif self.name == "poisson":
            each = special.xlogy(y, y) - y - special.gammaln(y + 1)
        else:
            assert theta is not None
            each = saturated_negative_binomial(y, theta)
        return float(weights @ each - 0.5 * len(y) * np.log(scale))


def saturated_negative_binomial(y: Floats, theta: float) -> Floats:
    """Each count's log-probability at mean = y."""
    ways = -np.log(y + theta) - special.betaln(theta, y + 1)
    return ways - theta * np.log1p(y / theta) + special.xlogy(y, y / (y + theta))


def resolve_family(family: Any, dispersion: Any = None) -> Family:
    """Turn the `family` and `dispersion` arguments into a `Family`."""
    resolved = _from_name(family) if isinstance(family, str) else _from_statsmodels(family)
    check_choice("dispersion", dispersion, (None, "fixed", "estimate"))
    if dispersion is None or (dispersion == "estimate") == resolved.estimates_scale:
        return resolved
    if resolved.name not in ("binomial", "poisson"):
        raise MixedSelError(
            f"dispersion={dispersion!r} applies to the binomial and Poisson families only; "
            f"leave it out for the {resolved.name} family."
        )
    return replace(resolved, estimates_scale=True)


def _make(name: str, link: str, theta: float | None = None) -> Family:
    return Family(name, link, name in ("gaussian", "gamma"), theta)


def _unknown(label: object) -> MixedSelError:
    known = [*LINKS, "probit", "cloglog"]
    return MixedSelError(
        f"The family {label!r} is not supported; use one of {', '.join(map(repr, known))}, "
        f"or a statsmodels family object for one of them.{did_you_mean(label, known)}"
    )


def _from_name(name: str) -> Family:
    key = name.strip().lower().replace(" ", "_").replace("-", "_")
    if key not in _NAMES:
        raise _unknown(name)
    return _make(*_NAMES[key])


def _from_statsmodels(family: Any) -> Family:
    kind = family if isinstance(family, type) else type(family)
    if kind.__module__ != _STATSMODELS_FAMILIES and _comes_from_statsmodels(kind):
        raise MixedSelError(
            f"{kind.__module__}.{kind.__name__} is not one of statsmodels' own families, but a model, a link "
            "or a subclass. Pass a name such as 'poisson' or 'probit', or a family such as "
            "sm.families.Binomial(sm.families.links.Probit())."
        )
    if kind.__module__ != _STATSMODELS_FAMILIES:
        raise _unknown(family)
    if kind.__name__.lower() not in _NAMES:
        raise _unknown(kind.__name__)
    family = family() if isinstance(family, type) else family
    name, link = _NAMES[kind.__name__.lower()][0], type(family.link).__name__.lower()
    if link not in LINKS[name]:
        raise MixedSelError(
            f"The {kind.__name__} family with the {type(family.link).__name__} link is not supported; "
            f"use the {' or '.join(LINKS[name])} link."
        )
    resolved = _with_theta(family, name, link)
    _check_unaltered(family, resolved)
    return resolved


def _comes_from_statsmodels(kind: type) -> bool:
    return any(base.__module__.startswith("statsmodels.") for base in kind.__mro__)


def _check_unaltered(family: Any, resolved: Family) -> None:
    """A name proves little: Probit takes any distribution, and a family's variance can be replaced."""
    eta = np.array([-1.5, 0.25, 1.0])
    mean, name = resolved.mean(eta), type(family).__name__
    if not np.allclose(family.link.inverse(eta), mean, rtol=1e-9, atol=0):
        raise MixedSelError(
            f"The link of this {name} family is not the usual {resolved.link} link, and is not supported; "
            f"use statsmodels' own {' or '.join(LINKS[resolved.name])} link with its default arguments."
        )
    if not np.allclose(family.variance(mean), resolved.variance(mean, resolved.theta), rtol=1e-9, atol=0):
        raise MixedSelError(
            f"This {name} family has another variance function than the usual one, which is not supported; "
            f"use family={resolved.name!r}."
        )


def _with_theta(family: Any, name: str, link: str) -> Family:
    if name != "negative_binomial":
        return _make(name, link)
    if not 0 < family.alpha < np.inf:
        raise MixedSelError(f"NegativeBinomial needs a positive alpha, not {family.alpha!r}.")
    return _make(name, link, 1 / float(family.alpha))
