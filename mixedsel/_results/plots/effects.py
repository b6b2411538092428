"""The fixed effects, and the groups' random effects, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core.errors import MixedSelError, did_you_mean
from ..._core.records import INTERCEPT, Floats, Indices, Model
from ..._refit import Uncertainty
from ..fitted import NamedModel
from ..report.sections import listed
from . import canvas
from .canvas import GUIDE, LITERAL, MOST_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = float(special.ndtri(0.975))
_UNLIKE_SCALES = 20.0  #: the ratio of column standard deviations past which raw effects can't share an axis
_MOST_GROUPS_DRAWN = 2000


def plot_effects(named: NamedModel, column_sd: Floats, ax: Any) -> Axes:
    """Each fixed effect with its 95% interval and, where it varies, the range of 95% of groups."""
    model, names = named.model, named.fixed_names
    shown, n_effects = _effects_to_show(model, column_sd)
    ax = canvas.one_axes(ax, height=canvas.height_for(len(shown)))
    if len(shown) == 0:
        canvas.say(ax, "The model has no fixed effects")
        return ax
    sd = column_sd[shown]
    standardise = sd.min() > 0 and sd.max() > _UNLIKE_SCALES * sd.min()
    unit = sd if standardise else np.ones(len(shown))
    estimate, margin = model.beta[shown] * unit, _Z * np.sqrt(np.diag(model.cov_beta))[shown] * unit
    spread = _Z * _group_sd(model)[shown] * unit
    rows = np.arange(len(shown))
    ax.errorbar(
        estimate, rows, xerr=margin, fmt="o", markersize=4, color="C0", label="Estimate, 95% interval"
    )
    if len(varying := np.flatnonzero(spread > 0)):
        low, high = (estimate - spread)[varying], (estimate + spread)[varying]
        ax.hlines(varying, low, high, color="C1", alpha=0.4, linewidth=7, zorder=1.5, label="95% of groups")
    ax.axvline(0, **GUIDE)
    canvas.label_rows(ax, [names[row] for row in shown])
    label = f"Effect{' of one standard deviation' if standardise else ''} on {_scale_name(named)}"
    cut = f"\n(the {len(shown)} largest of {n_effects})" if n_effects > len(shown) else ""
    ax.set_xlabel(label + cut, **LITERAL)
    canvas.legend_above(ax)
    return ax


def _effects_to_show(model: Model, column_sd: Floats) -> tuple[Indices, int]:
    """The largest standardised slopes, in the model's order; the intercept only if it stands alone."""
    slopes = np.flatnonzero(model.columns != INTERCEPT)
    if len(slopes) == 0:
        return np.arange(len(model.columns)), len(model.columns)
    size = (np.hypot(model.beta, _group_sd(model)) * column_sd)[slopes]
    return np.sort(slopes[np.argsort(-size, kind="stable")[:MOST_ROWS]]), len(slopes)


def _group_sd(model: Model) -> Floats:
    """The standard deviation of each fixed effect across groups, by all the factors together."""
    return np.sqrt(model.variances_of(model.columns))


def _scale_name(named: NamedModel) -> str:
    response, link = canvas.short(named.response_name), named.family.link.name
    return response if link == "identity" else f"{response} ({link} scale)"


def plot_ranef(named: NamedModel, uncertainty: Uncertainty, factor: int, term: str | None, ax: Any) -> Any:
    """A caterpillar plot of each random effect that has a variance: the sorted BLUPs with 95% intervals."""
    random, names = named.model.random[factor], named.random_names(factor)
    if term is not None and term not in names:
        raise MixedSelError(
            f"term={term!r} is not one of the random effects {names}.{did_you_mean(term, names)}"
        )
    is_zero, n_groups = np.diag(random.cov) == 0, len(random.blups)
    asked = list(range(len(names))) if term is None else [names.index(term)]
    effects = [effect for effect in asked if not is_zero[effect]]
    zero = listed([canvas.short(names[effect]) for effect in asked if is_zero[effect]])
    if not effects:
        ax = canvas.one_axes(ax if ax is None else canvas.given_axes(ax, max(len(asked), 1))[0], height=2.6)
        canvas.say(ax, f"Zero variance: {zero}" if zero else "The model has no random effects")
        return ax
    if ax is None:
        height = canvas.height_for(n_groups) - 0.04 * n_groups if n_groups <= MOST_ROWS else 3.6
        axes = canvas.panels(None, len(effects), 3.6, max(height, 2.6), "random effects; term= picks any")
        if zero:
            axes[0].figure.supxlabel(f"Not drawn, with zero variance: {zero}", fontsize="small", **LITERAL)
    else:
        axes = canvas.given_axes(ax, len(asked))
    for spare in axes[len(effects) :]:
        spare.set_axis_off()
    covariances = uncertainty.conditional_cov[factor]
    for panel, effect in zip(axes, effects, strict=False):
        margin = _Z * np.sqrt(np.maximum(covariances[:, effect, effect], 0.0))
        _caterpillar(panel, named.group_labels(factor), random.blups[:, effect], margin)
        panel.set_title(canvas.short(names[effect]), fontsize="medium", **LITERAL)
        panel.set_xlabel("BLUP, 95% interval")
    return canvas.drawn_on(axes)


def _caterpillar(ax: Axes, labels: pd.Index, blups: Floats, margin: Floats) -> None:
    n_groups, group_name = len(blups), canvas.short(labels.name)
    order = np.argsort(-blups, kind="stable")
    # Past what a figure can resolve, evenly spaced ranks give the same picture, extremes included.
    ranks = np.linspace(0, n_groups - 1, min(n_groups, _MOST_GROUPS_DRAWN)).round().astype(int)
    centre, reach, few = blups[order][ranks], margin[order][ranks], n_groups <= MOST_ROWS
    ax.hlines(
        ranks, centre - reach, centre + reach, color="C0", alpha=0.8 if few else 0.3, lw=1.2 if few else 0.6
    )
    ax.plot(centre, ranks, "o", color="C0", markersize=4 if few else 1.5)
    ax.axvline(0, **GUIDE)
    if few:
        canvas.label_rows(ax, labels.astype(str)[order])
        ax.set_ylabel(group_name, **LITERAL)
    else:
        ax.set_ylim(n_groups * 1.02, n_groups * -0.02)
        ax.set_ylabel(f"Rank of {group_name} ({n_groups} groups)", **LITERAL)
