"""`Path`: the models found as the penalty falls."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Generic, TypeVar, overload
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from .._core.criteria import Criterion, best_of_size, count_units
from .._core.errors import MixedSelError, check_count
from .._core.records import Floats, Model
from .._design import Design, Encoder
from .._families import Family
from .._runtime.partitions import is_dask_frame, map_lazily
from .estimates import Immutable
from .fitted import renumber
from .predict.prediction import Request, chosen_factors, encode, predict_values
from .report.escape import html_block
from .selection import Selection
from .training import check_has_rows, in_callers_order

_LAM_TOLERANCE = 1e-12

#: What a path hands out: `Result`, which in turn has a path.
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class PathRecord(Generic[Item]):
    """The models of one path, in the order of falling λ."""

    design: Design
    family: Family
    models: Sequence[Model]
    selection: Selection  #: what all the models' records of selection have in common
    skipped: Callable[[int], Model | None]  #: fits a model of a size that a joint move passed over
    wrap: Callable[[Design, Family, Model, Selection, Path[Item]], Item]
    chosen: Model | None = None  #: by `fit`, which may have found it beside the path


class Path(Immutable, Sequence[Item]):
    """The models found as the penalty λ falls, as a sequence of `Result`.

    Paths come from `mixedsel.fit_path` and `Result.path`, and are immutable. ``path[i]`` builds a result on
    demand, and a slice gives a list of them. Several models can share a λ; the last is that λ's solution.
    """

    _record: PathRecord[Item]
    _design: Design
    _family: Family
    _models: Sequence[Model]
    _built: WeakValueDictionary[int, Item]  #: weak, because each result refers back to the path

    def __init__(self, record: PathRecord[Item]) -> None:
        vars(self).update(_record=record, _design=record.design, _family=record.family)
        vars(self).update(_models=tuple(record.models), _built=WeakValueDictionary())

    def __reduce__(self) -> tuple[Any, ...]:
        return Path, (self._record,)

    def __len__(self) -> int:
        return len(self._models)

    def __iter__(self) -> Iterator[Item]:
        return map(self._result, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Item: ...

    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...

    def __getitem__(self, index: int | slice) -> Item | list[Item]:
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
        return self._record.selection.stop_reason

    @property
    def table(self) -> pd.DataFrame:
        """A row a model: lam, n_fixed, n_random, llf, ebic, converged, and what entered and left."""
        return self._table.copy()

    def at(self, *, lam: float | None = None, size: int | None = None) -> Item:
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
        self,
        data: Any = None,
        *,
        type: str = "response",
        random: bool | Sequence[str] = True,
        new_groups: str = "population",
    ) -> pd.DataFrame:
        """Predict with every model on the path.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            Needs the columns of every term that is in some model. By default, the training rows.
        type : {"response", "link"}, default "response"
            The mean of the response, or the linear predictor.
        random : bool or list of str, default True
            Include the BLUPs of every grouping factor, of none, or of those listed.
        new_groups : {"population", "raise"}, default "population"
            Give a group that the models haven't seen no random effect of its own, or refuse it.

        Returns
        -------
        DataFrame
            On the data's index. Column ``i`` is ``path[i].predict(data)``. A Dask frame gives a lazy one.
        """
        design = self._design
        request = Request(type, chosen_factors(design.group_names, random), new_groups)
        if data is None:
            check_has_rows(design, "predict() without data")
            values = [predict_values(model, self._family, design.sample, request) for model in self._models]
            return _by_model(in_callers_order(design, np.column_stack(values)), design.index)
        terms = np.unique(np.concatenate([model.terms for model in self._models]))
        columns = design.terms.columns_of(terms)
        models = [renumber(model, terms, columns) for model in self._models]
        predict = partial(_predict_all, design.encoder.subset(terms), self._family, models, request)
        return map_lazily(data, predict) if is_dask_frame(data) else predict(data)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fixed effects, and the spread of the random slopes, along the path.

        The path of a result has its chosen model marked.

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

        return plot_path(self._design, self._models, self._record.chosen, ax)

    def _result(self, position: int) -> Item:
        result = self._built.get(position)
        if result is None:
            detail = f"model {position} of a path of {len(self)}"
            result = self._built[position] = self._wrap(self._models[position], detail)
        return result

    def _wrap(self, model: Model, detail: str) -> Item:
        selection = replace(self._record.selection, detail=detail, lam=model.lam)
        return self._record.wrap(self._design, self._family, model, selection, self)

    @cached_property
    def _lams(self) -> Floats:
        return np.array([model.lam for model in self._models], dtype=float)

    def _position_at(self, lam: Any) -> int:
        if isinstance(lam, bool) or not isinstance(lam, Real) or not float(lam) >= 0:
            raise MixedSelError(f"lam must be a number of at least 0, not {lam!r}.")
        reached = np.flatnonzero(self._lams >= float(lam) * (1 - _LAM_TOLERANCE))
        return int(reached[-1]) if len(reached) else 0

    def _best_of_size(self, size: int) -> Item:
        size = check_count("size", size, minimum=0)
        sizes = np.array([len(model.fixed_terms) for model in self._models])
        if size in sizes:
            return self._result(best_of_size(self._models, size, self._record.selection.alpha or 0.0))
        model = self._record.skipped(size) if sizes.min() < size < sizes.max() else None
        if model is None:
            nearest = sizes[np.argmin(np.abs(sizes - size))]
            raise MixedSelError(
                f"No model on the path has {size} terms; the nearest has {nearest}. The path runs from "
                f"{sizes.min()} to {sizes.max()} terms, and stopped for this reason: {self.stop_reason}"
            )
        return self._wrap(model, f"size = {size}")

    @cached_property
    def _table(self) -> pd.DataFrame:
        design, models = self._design, self._models
        ebic = Criterion("ebic", self._family.n_dispersions, *count_units(design.sample), design.terms)
        before = (None, *models[:-1])
        columns = {
            "lam": self._lams,
            "n_fixed": [len(model.fixed_terms) for model in models],
            "n_random": [model.n_slopes for model in models],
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
        effects = [names[term] for term in sorted(fixed)]
        for factor, group in enumerate(self._design.group_names):
            had, by = (
                () if other is None else other.random[factor].terms,
                f" by {group}" * (len(model.random) > 1),
            )
            effects += [f"{names[t]} (random{by})" for t in model.random[factor].terms if t not in had]
        return ", ".join(effects)


def _predict_all(
    encoder: Encoder, family: Family, models: Sequence[Model], request: Request, data: Any
) -> pd.DataFrame:
    rows = encode(encoder, data, request, models)
    return _by_model(np.column_stack([predict_values(m, family, rows, request) for m in models]), rows.index)


def _by_model(table: Floats, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(table, index=index.copy(), columns=pd.RangeIndex(table.shape[1], name="model"))
