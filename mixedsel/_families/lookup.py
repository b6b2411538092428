"""From the `family` and `dispersion` arguments to a `Family`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.errors import MixedSelError, check_choice, did_you_mean
from .base import Family
from .binomial import Binomial
from .gamma import Gamma
from .gaussian import Gaussian
from .negative_binomial import NegativeBinomial
from .poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Gaussian, Binomial, Poisson, Gamma, NegativeBinomial)
}
_LINKS = {name: [link.name for link in kind.links] for name, kind in FAMILIES.items()}
_NAMES = {name: (name, links[0]) for name, links in _LINKS.items()} | {
    "probit": ("binomial", "probit"),
    "cloglog": ("binomial", "cloglog"),
    "negativebinomial": ("negative_binomial", "log"),
    "negbin": ("negative_binomial", "log"),
}
_STATSMODELS_FAMILIES = "statsmodels.genmod.families.family"


def resolve_family(family: Any, dispersion: Any = None) -> Family:
    """Turn the `family` and `dispersion` arguments into a `Family`."""
    resolved = _from_name(family) if isinstance(family, str) else _from_statsmodels(family)
    check_choice("dispersion", dispersion, (None, "fixed", "estimate"))
    if dispersion is None or (dispersion == "estimate") == resolved.estimates_scale:
        return resolved
    if not resolved.takes_dispersion:
        raise MixedSelError(
            f"dispersion={dispersion!r} applies to the binomial and Poisson families only; "
            f"leave it out for the {resolved.name} family."
        )
    return replace(resolved, estimates_scale=True)


def make_family(name: str, link: str, theta: float | None = None) -> Family:
    kind = FAMILIES[name]
    return kind(kind.links[_LINKS[name].index(link)], kind.has_scale, theta)


def _unknown(label: object) -> MixedSelError:
    known = [*_LINKS, "probit", "cloglog"]
    return MixedSelError(
        f"The family {label!r} is not supported; use one of {', '.join(map(repr, known))}, "
        f"or a statsmodels family object for one of them.{did_you_mean(label, known)}"
    )


def _from_name(name: str) -> Family:
    key = name.strip().lower().replace(" ", "_").replace("-", "_")
    if key not in _NAMES:
        raise _unknown(name)
    return make_family(*_NAMES[key])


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
    if link not in _LINKS[name]:
        raise MixedSelError(
            f"The {kind.__name__} family with the {type(family.link).__name__} link is not supported; "
            f"use the {' or '.join(_LINKS[name])} link."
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
            f"The link of this {name} family is not the usual {resolved.link.name} link, and is not "
            f"supported; use statsmodels' own {' or '.join(_LINKS[resolved.name])} link with its default "
            "arguments."
        )
    if not np.allclose(family.variance(mean), resolved.variance(mean, resolved.theta), rtol=1e-9, atol=0):
        raise MixedSelError(
            f"This {name} family has another variance function than the usual one, which is not supported; "
            f"use family={resolved.name!r}."
        )


def _with_theta(family: Any, name: str, link: str) -> Family:
    if not FAMILIES[name].has_theta:
        return make_family(name, link)
    if not 0 < family.alpha < np.inf:
        raise MixedSelError(f"NegativeBinomial needs a positive alpha, not {family.alpha!r}.")
    return make_family(name, link, 1 / float(family.alpha))
