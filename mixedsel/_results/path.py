"""`Path`: the models found as the penalty falls."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, overload
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from .._core.control import Control
from .._core.criteria import Criterion, best_of_size
from .._core.errors import MixedSelError, check_count
from .._core.records import Floats, Model
from .._families import Family
from .estimates import Immutable
from .fitted import columns_of, renumber
from .predict.prediction import Request, encode, predict_values
from .report.escape import html_block
from .result import Result, make_result
from .selection import Selection
from .training import in_callers_order

if TYPE_CHECKING:
    from .._design.records import Design

_LAM_TOLERANCE = 1e-12


class Path(Immutable, Sequence[Result]):
    """The models found as the penalty λ falls, as a sequence of `Result`.

    Paths come from `mixedsel.fit_path` and `Result.path`, and are immutable. ``path[i]`` builds a result on
    demand, and a slice gives a list of them. Several models can share a λ; the last is that λ's solution.
    """

    _design: Design
    _family: Family
    _models: tuple[Model, ...]
    _selection: Selection  #: what all the models' records of selection have in common
    _stop_reason: str
    _skipped: Callable[[int], Model | None]  #: fits a model of a size that a joint move passed over
    _built: WeakValueDictionary[int, Result]  #: weak, because each result refers back to the path

    def __init__(
        self,
        design: Design,
        family: Family,
        models: Sequence[Model],
        selection: Selection,
        stop_reason: str,
        skipped: Callable[[int], Model | None],
    ) -> None:
        vars(self).update(_design=design, _family=family, _models=tuple(models), _selection=selection)
        vars(self).update(_stop_reason=stop_reason, _skipped=skipped, _built=WeakValueDictionary())

    def __reduce__(self) -> tuple[Any, ...]:
        return Path, (
            self._design,
            self._family,
            self._models,
            self._selection,
            self._stop_reason,
            self._skipped,
        )

    def __len__(self) -> int:
        return len(self._models)

    def __iter__(self) -> Iterator[Result]:
        return map(self._result, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...

    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return [self._result(position) for position in range(len(self))[index]]
        if not hasattr(index, "__index__"):
            raise TypeError(f"A path is indexed by position, not by {index!r}; use path.at(lam=...) for a λ.")
        position = operator.index(index)
        if not -len(self) <= position < len(self):
            raise IndexError(f"There is no model {position} on a path of {len(self)} models.")
        return self._result(position % len(self))

    def __repr__(self) -> str:
        sizes = [len(model.fixed_terms) for model in self._models]
        return f"<Path: {self._family.name}, {len(self)} models of {min(sizes)} to {max(sizes)} terms>"

    def _repr_html_(self) -> str:
        return html_block(self._table.to_html(max_rows=60, float_format="{:.6g}".format))

    @property
    def stop_reason(self) -> str:
        """Why the path ends where it does."""
        return self._stop_reason

    @property
    def table(self) -> pd.DataFrame:
        """A row a model: lam, n_fixed, n_random, llf, ebic, converged, and what entered and left."""
        return self._table.copy()

    def at(self, *, lam: float | None = None, size: int | None = None) -> Result:
        """Return the model at a given penalty, or the best one of a given size.

        Parameters
        ----------
        lam : float, optional
            Gives the last model whose λ is at least this, or the first model if there is none.
        size : int, optional
            A number of terms. Of the path's models with that many, gives the one with the lowest
            −2 llf + λ (1 − α) × (random columns), at the largest λ among them. A size that the path
            passed over, as several terms entered together, is fitted on request.

        Returns
        -------
        Result
        """
        if (lam is None) == (size is None):
            raise MixedSelError("Give path.at() exactly one of lam= and size=.")
        return self._result(self._position_at(lam)) if size is None else self._best_of_size(size)

    def predict(
        self, data: Any = None, *, type: str = "response", random: bool = True, new_groups: str = "population"
    ) -> pd.DataFrame:
        """Predict with every model on the path.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            Needs the columns of every term that is in some model. By default, the training rows.
        type : {"response", "link"}, default "response"
            The mean of the response, or the linear predictor.
        random : bool, default True
            Include each group's BLUPs. With False, no group column is needed.
        new_groups : {"population", "raise"}, default "population"
            Give a group that the models haven't seen the population prediction, or refuse it.

        Returns
        -------
        DataFrame
            On the data's index. Column ``i`` is ``path[i].predict(data)``.
        """
        request, design = Request(type, random, new_groups), self._design
        if data is None:
            values = [predict_values(model, self._family, design.sample, request) for model in self._models]
            table, index = in_callers_order(design, np.column_stack(values)), design.index
        else:
            terms = np.unique(np.concatenate([model.terms for model in self._models]))
            columns = columns_of(design.terms, terms)
            varies = any(len(model.random_columns) for model in self._models)
            rows = encode(
                design.encoder.subset(terms), data, request, varies=varies, group_name=design.group_name
            )
            models = (renumber(model, terms, columns) for model in self._models)
            table = np.column_stack([predict_values(model, self._family, rows, request) for model in models])
            index = rows.index
        return pd.DataFrame(table, index=index.copy(), columns=pd.RangeIndex(len(self), name="model"))

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fixed effects, and the spread of the random slopes, along the path.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            Where to draw; a new figure with two panels by default. A single Axes gets both, the random
            slopes dashed.

        Returns
        -------
        Axes or array of Axes
            What was drawn on.
        """
        from .plots import plot_path

        return plot_path(self._design, self._models, ax)

    def _result(self, position: int) -> Result:
        result = self._built.get(position)
        if result is None:
            model = self._models[position]
            detail = f"model {position} of a path of {len(self)}"
            selection = replace(self._selection, detail=detail, lam=model.lam, path=self)
            result = self._built[position] = make_result(self._design, self._family, model, selection)
        return result

    @cached_property
    def _lams(self) -> Floats:
        return np.array([model.lam for model in self._models], dtype=float)

    def _position_at(self, lam: Any) -> int:
        if isinstance(lam, bool) or not isinstance(lam, Real) or not float(lam) >= 0:
            raise MixedSelError(f"lam must be a number of at least 0, not {lam!r}.")
        reached = np.flatnonzero(self._lams >= float(lam) * (1 - _LAM_TOLERANCE))
        return int(reached[-1]) if len(reached) else 0

    def _best_of_size(self, size: int) -> Result:
        size = check_count("size", size, minimum=0)
        sizes = np.array([len(model.fixed_terms) for model in self._models])
        if size in sizes:
            return self._result(best_of_size(self._models, size, self._selection.alpha or 0.0))
        model = self._skipped(size) if sizes.min() < size < sizes.max() else None
        if model is None:
            nearest = sizes[np.argmin(np.abs(sizes - size))]
            raise MixedSelError(
                f"No model on the path has {size} terms; the nearest has {nearest}. The path runs from "
                f"{sizes.min()} to {sizes.max()} terms, and stopped for this reason: {self._stop_reason}"
            )
        selection = replace(self._selection, detail=f"size = {size}", lam=model.lam, path=self)
        return make_result(self._design, self._family, model, selection)

    @cached_property
    def _table(self) -> pd.DataFrame:
        design, models = self._design, self._models
        ebic = Criterion("ebic", self._family, design.sample.weights, design.sample.group, design.terms)
        before = (None, *models[:-1])
        columns = {
            "lam": self._lams,
            "n_fixed": [len(model.fixed_terms) for model in models],
            "n_random": [len(model.random_terms) for model in models],
            "llf": [model.llf for model in models],
            "ebic": list(map(ebic, models)),
            "converged": [bool(model.converged) for model in models],
            "entered": [self._only_in(new, old) for old, new in zip(before, models, strict=True)],
            "left": [self._only_in(old, new) for old, new in zip(before, models, strict=True)],
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(models), name="model"))

    def _only_in(self, model: Model | None, other: Model | None) -> str:
        """The effects that `model` has and `other` lacks, in words."""
        if model is None:
            return ""
        names = self._design.term_names
        fixed = set(model.fixed_terms).difference(() if other is None else other.fixed_terms)
        random = set(model.random_terms).difference(() if other is None else other.random_terms)
        effects = [names[term] for term in sorted(fixed)]
        return ", ".join(effects + [f"{names[term]} (random)" for term in sorted(random)])


def make_path(
    design: Design,
    family: Family,
    models: Sequence[Model],
    *,
    alpha: float,
    ridge: float,
    stop_reason: str,
    kept: Sequence[str],
    unshrunk: Sequence[str],
    control: Control,
    skipped: Callable[[int], Model | None],
) -> Path:
    """Wrap the models of one path, in the order of falling λ."""
    selection = Selection(
        "path", "", None, alpha, ridge, design.terms.n_fixed, tuple(kept), tuple(unshrunk), control=control
    )
    return Path(design, family, models, selection, stop_reason, skipped)
