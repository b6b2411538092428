"""p-values and intervals that allow for a family of comparisons."""

from __future__ import annotations

import math

import numpy as np

from ..._core.records import Floats
from ..._runtime.imports import import_whole
from ..fitted import t_quantile, two_sided_p

#: What `adjust=` takes: its name in a note, and statsmodels' for it.
ADJUSTMENTS = {
    "tukey": ("Tukey's method", None),
    "sidak": ("Šidák's method", "sidak"),
    "bonferroni": ("Bonferroni's method", "bonferroni"),
    "holm": ("Holm's method, and intervals by Bonferroni's", "holm"),
    "fdr": ("Benjamini and Hochberg's method, and intervals by Bonferroni's", "fdr_bh"),
    "none": ("", None),
}
#: A quantile of the range takes SciPy a third of a second. It is smooth in 1 / df, so this many are enough.
_EXACT_QUANTILES = 5


def adjusted(statistic: Floats, df: Floats, adjust: str, level: float) -> tuple[Floats, Floats, list[str]]:
    """For t statistics with a row for each family: their p-values and critical values, flat, and notes.

    A statistic that is NaN is no member of its family, but Tukey's method counts all the means.
    """
    is_tested = ~np.isnan(statistic)
    sizes = np.broadcast_to(np.maximum(is_tested.sum(axis=1, keepdims=True), 1), df.shape)
    p_value, tail = two_sided_p(statistic, df), np.full(df.shape, 1 - level)
    if (method := ADJUSTMENTS[adjust][1]) is not None:
        tail = -np.expm1(np.log(level) / sizes) if adjust == "sidak" else tail / sizes
        correct = import_whole("statsmodels.stats.multitest").multipletests
        for family, members in zip(p_value, is_tested, strict=True):
            with np.errstate(divide="ignore"):
                family[members] = correct(family[members], method=method)[1] if members.any() else ()
    critical = t_quantile(df, tail / 2)
    if adjust == "tukey" and df.shape[1] > 1:
        n_means = round((1 + math.sqrt(1 + 8 * df.shape[1])) / 2)
        p_value[is_tested], critical[is_tested] = _tukey(statistic[is_tested], df[is_tested], n_means, level)
    note = f"Adjusted for multiplicity{' within each by-group' * (len(df) > 1)} by {ADJUSTMENTS[adjust][0]}."
    notes = [] if df.shape[1] == 1 else ["Not adjusted for multiplicity." if adjust == "none" else note]
    return p_value.ravel(), critical.ravel(), notes


def _tukey(statistic: Floats, df: Floats, n_means: int, level: float) -> tuple[Floats, Floats]:
    distribution = import_whole("scipy.stats").studentized_range
    single = two_sided_p(statistic, df)
    # The integral loses its digits far in the tail, where Bonferroni's bound is nearly exact.
    bound = single * (n_means * (n_means - 1) / 2)
    p_value = np.minimum(bound, 1.0)
    near = bound > 1e-10
    exact = distribution.sf(np.abs(statistic[near]) * 2**0.5, n_means, df[near])
    p_value[near] = np.clip(exact, single[near], p_value[near])

    def log_quantile(inverse_df: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(distribution.ppf(level, n_means, 1 / inverse_df) / 2**0.5)

    distinct, which = np.unique((1 / df).round(8), return_inverse=True)
    if len(distinct) <= _EXACT_QUANTILES:
        return p_value, np.exp(log_quantile(distinct))[which]
    curve = np.polynomial.Chebyshev.interpolate(log_quantile, _EXACT_QUANTILES - 1, distinct[[0, -1]])
    return p_value, np.exp(curve(1 / df))
