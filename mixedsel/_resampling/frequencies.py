"""How often each term is selected on random halves of the groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._api.fitting import prepare
from .._core.errors import MixedSelError, check_count, warn
from .._core.records import Indices
from .._runtime.parallel import Poll, Pool
from .halves import Halves, selection_options

_ROWS_SHOWN = 15


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The selection frequencies that `mixedsel.stability` found.

    Attributes
    ----------
    table : DataFrame
        A row for every candidate term, the most stable first. ``fixed`` is the share of subsamples whose
        model has the term, and ``random`` the share in which it also varies by group. With several grouping
        factors, ``random by g`` is the share in which it varies by the factor g.
    n_subsamples : int
    """

    table: pd.DataFrame
    n_subsamples: int

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self.table.head(_ROWS_SHOWN).to_string(float_format='{:.2f}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._caption()}</p>{self.table.head(_ROWS_SHOWN).to_html(float_format='{:.2f}'.format)}"

    def _caption(self) -> str:
        cut = f" (the top {_ROWS_SHOWN} of {len(self.table)} terms)" if len(self.table) > _ROWS_SHOWN else ""
        return f"Selection frequencies over {self.n_subsamples} halves of the groups{cut}"

    def plot(self, ax: Any = None) -> Any:
        """Draw the frequencies of the most stable terms as bars.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            What was drawn on.
        """
        from .._results.plots import plot_stability

        return plot_stability(self.table, ax)


def stability(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    n_subsamples: int = 100,
    weights: Any = None,
    offset: Any = None,
    dispersion: str | None = None,
    missing: str = "drop",
    **options: Any,
) -> Stability:
    """Repeat the whole selection on random halves of the groups, and count how often each term is chosen.

    Parameters
    ----------
    formula, data, family
        As in `fit`. There must be at least 6 groups, and 20 or more are best.
    n_subsamples : int
        The number of halves, each drawn without replacement.
    weights, offset, dispersion, missing
        As in `fit`.
    **options
        Any other keyword of `fit` but `method`. `by` names the factor whose groups are halved, the first by
        default. `seed` also draws the halves, and `n_jobs` runs them in parallel without changing the result.
        With many candidates ``select="ebic"`` is several times as fast.

    Returns
    -------
    Stability
        With the frequencies in `table`, and a `plot` of them.
    """
    count = check_count("n_subsamples", n_subsamples, 1)
    checked = selection_options("stability", options)
    if checked.method:
        raise MixedSelError("method= has no effect on stability, which reports no estimates; leave it out.")
    design, resolved = prepare(
        formula, data, family, weights=weights, offset=offset, dispersion=dispersion, missing=missing
    )
    halves = Halves.of("stability", design, resolved, checked)
    seeds = np.random.SeedSequence(checked.seed).spawn(count)
    with Pool(halves, n_jobs=checked.n_jobs, progress=checked.progress, label="Subsamples") as pool:
        chosen, sound = zip(*pool.map(_select, seeds), strict=True)
    if not all(sound):
        warn(
            f"The chosen model did not converge in {sound.count(False)} of the {count} subsamples; its terms "
            "were counted all the same. Raise the limits in control=, or allow fewer random slopes."
        )
    names = pd.Index(design.term_names, name="term")
    groups = design.group_names
    roles = ["fixed", "random", *(f"random by {group}" for group in groups if len(groups) > 1)]
    counts = {
        role: np.bincount(np.concatenate([each[place] for each in chosen]), minlength=len(names))
        for place, role in enumerate(roles)
    }
    table = pd.DataFrame(counts, index=names) / count
    return Stability(table.iloc[np.lexsort((-counts["random"], -counts["fixed"]))], count)


def _select(halves: Halves, seed: np.random.SeedSequence, poll: Poll) -> tuple[list[Indices], bool]:
    """One subsample's terms, those that vary, and those that vary by each factor."""
    rng = np.random.default_rng(seed)
    options = replace(halves.options, seed=int(rng.integers(2**63)))
    model = replace(halves, options=options).select_on(halves.draw(rng)[0]).model
    chosen = [model.terms, model.random_terms, *(effects.terms for effects in model.random)]
    return chosen, bool(model.converged or model.separated)
