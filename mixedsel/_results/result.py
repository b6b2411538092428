"""`Result`: one fitted model, and what can be done with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._core.errors import MixedSelError, check_choice, check_flag, warn
from .._core.records import Floats, Model, Sample
from .._design import Design, NewRows
from .._families import Family
from .._refit import METHODS, plain_method, refit, warn_about_laplace
from .._runtime.imports import import_whole
from .._runtime.partitions import is_dask_frame, map_lazily
from . import storage
from .analysis import Analysis
from .fitted import NamedModel, name_model, row_sizes
from .inference.means import Margins
from .path import Path
from .predict.linear import ErrorVariance
from .predict.prediction import (
    Request,
    check_predictive,
    chosen_factors,
    encode,
    new_row_sizes,
    predict_intervals,
    predict_values,
)
from .report.sections import describe
from .selection import Selection
from .training import Source, Training, TrainingSummary, in_callers_order

if TYPE_CHECKING:  # it imports statsmodels, which is slow
    from .report.summary import Summary


class Result(Analysis):
    """A fitted mixed model, and the record of how it was chosen.

    Results come from `mixedsel.fit`, from a `Path` and from `mixedsel.load`, and are immutable. Estimates are
    in the data's units, and the intercept is called ``Intercept``.
    """

    _path: Path[Result] | None

    def __init__(
        self, named: NamedModel, selection: Selection, source: Source, path: Path[Result] | None = None
    ) -> None:
        vars(self).update(_named=named, _selection=selection, _source=source, _path=path)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._named, self._selection, self._source, self._path)

    def __repr__(self) -> str:
        model = self._named.model
        counts = [str(len(effects.blups)) for effects in model.random if len(effects.columns)]
        groups = f"{' and '.join(counts)} groups" if counts else "no random effects"
        return (
            f"<Result: {self._named.family.name}, {len(model.fixed_terms)} fixed and "
            f"{len(model.random_terms)} random terms, {self.nobs} rows, {groups}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def fixed_terms(self) -> list[str]:
        """The names of every term with a fixed effect, without the intercept."""
        return [self._named.term_names[term] for term in self._named.model.fixed_terms]

    @property
    def random_terms(self) -> list[str]:
        """The names of the terms that vary by any grouping factor, without the intercept."""
        return [self._named.term_names[term] for term in self._named.model.random_terms]

    @property
    def random_slopes(self) -> dict[str, list[str]]:
        """For each grouping factor, the names of the terms that vary by it."""
        names, random = self._named.term_names, self._named.model.random
        return {g: [names[t] for t in each.terms] for g, each in zip(self.group_names, random, strict=True)}

    @property
    def formula(self) -> str:
        """The chosen model in lme4's syntax."""
        return self._named.formula

    @property
    def lam(self) -> float | None:
        """The penalty λ at which the model was found; None without selection."""
        return None if self._selection.lam is None else float(self._selection.lam)

    @property
    def alpha(self) -> float | None:
        """The share of the penalty that falls on fixed effects; None without selection."""
        return None if self._selection.alpha is None else float(self._selection.alpha)

    @property
    def ridge(self) -> float:
        """The ridge penalty that shrank the fixed effects; 0 for none."""
        return float(self._selection.ridge)

    @property
    def path(self) -> Path[Result] | None:
        """The path that the model was chosen from; None without selection, and in a loaded model."""
        return self._path

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The loss of every model tried, a row each; None if nothing was tuned."""
        return None if self._selection.tuning is None else self._selection.tuning.copy()

    def summary(self, *, df: str | None = None) -> Summary:
        """Return the model as tables, in lme4's order.

        Parameters
        ----------
        df : {None, "satterthwaite"}, default None
            As in `tidy`: t tests for a Gaussian model, in place of z tests.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints in 80 columns, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``tables``.
        """
        import_whole("statsmodels.iolib.summary")
        from .report.summary import Summary

        return Summary(
            describe(self._named, self._selection, self._source.variation, self._coefficient_df(df))
        )

    def predict(
        self,
        data: Any = None,
        *,
        type: str = "response",
        random: bool | Sequence[str] = True,
        new_groups: str = "population",
        interval: str | None = None,
        level: float = 0.95,
    ) -> pd.Series | pd.DataFrame:
        """Predict one value for every row.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            Needs the columns of the selected terms, of the offset and of the group. By default, the
            training rows.
        type : {"response", "link"}, default "response"
            The mean of the response, or the linear predictor.
        random : bool or list of str, default True
            Include the BLUPs of every grouping factor, of none, or of those listed. The columns of the
            other factors are not needed.
        new_groups : {"population", "raise"}, default "population"
            Give a group that the model hasn't seen no random effect of its own, or refuse it.
        interval : {None, "confidence", "prediction"}, default None
            Add an interval for the mean, or for a new response.
        level : float, default 0.95
            The coverage of the interval.

        Returns
        -------
        Series or DataFrame
            On the data's index, with NaN where a needed value is missing. With `interval`, a frame of
            ``fit``, ``lower`` and ``upper``. A Dask frame gives a lazy Dask series or frame.
        """
        named = self._named
        request = Request(type, chosen_factors(self.group_names, random), new_groups, interval, level)
        check_predictive(named.family, request)
        if is_dask_frame(data):
            summary = TrainingSummary(self._source.uncertainty, self._source.variation)
            alone = Result(named, replace(self._selection, tuning=None), summary)
            return map_lazily(data, partial(alone._predict, request=request))
        return self._predict(data, request)

    def _predict(self, data: Any, request: Request) -> pd.Series | pd.DataFrame:
        named = self._named
        if data is None:
            design = self._training("predict() without data").design
            values = in_callers_order(design, self._predict_rows(design.sample, None, request))
            index = design.index
        else:
            rows = encode(named.encoder, data, request, [named.model])
            values, index = self._predict_rows(rows, data, request), rows.index
        if request.interval is None:
            return pd.Series(values, index=index.copy())
        return pd.DataFrame(values, index=index.copy(), columns=["fit", "lower", "upper"])

    def _predict_rows(self, rows: Sample | NewRows, data: Any, request: Request) -> Floats:
        """Predict the training sample, when `data` is None, or the rows that encode `data`."""
        family = self._named.family
        model = self._training("predict").model if data is None else self._named.model
        if request.interval is None:
            return predict_values(model, family, rows, request)
        sizes = None
        if request.interval == "prediction":
            sizes = row_sizes(rows, family) if isinstance(rows, Sample) else new_row_sizes(self._named, data)
        by_group = any(len(model.random[factor].columns) for factor in request.factors)
        return predict_intervals(model, family, rows, request, self._errors if by_group else None, sizes)

    @cached_property
    def _errors(self) -> ErrorVariance:
        return ErrorVariance(self._named.model, self._source.uncertainty)

    def refit(
        self, reml: bool = False, correlated: bool | None = None, *, method: str | None = None
    ) -> Result:
        """Fit the selected terms again, with no penalty and no ridge.

        By default a Gaussian model is fitted by maximum likelihood, and any other by Laplace's approximation.

        Parameters
        ----------
        reml : bool, default False
            Use restricted maximum likelihood. For the Gaussian family only.
        correlated : bool, optional
            Estimate the correlations between the random effects, or hold them at zero. By default they are
            held at zero, unless `method` is given: then the model keeps its own form of covariance.
        method : {"ml", "reml", "laplace", "quadrature"}, optional
            ``"reml"`` is for the Gaussian family, and the last two for the others. Quadrature is adaptive
            Gauss–Hermite, for one random effect. There ``"ml"`` means quadrature if possible, or Laplace.

        Returns
        -------
        Result
            A new result with the same record of selection. Its p-values still ignore that selection.
        """
        check_flag("reml", reml)
        check_flag("correlated", False if correlated is None else correlated)
        check_choice("method", method, (*METHODS, None))
        if reml and method not in (None, "reml"):
            raise MixedSelError(f"reml=True and method={method!r} ask for different fits; give only method=.")
        training, control = self._training("refit()", sums_suffice=True), self._selection.control
        design, family, had_correlations = training.design, training.family, training.model.has_correlations
        keeps_form = correlated is None and method is not None
        form = training.model.apparent_blocks if keeps_form else bool(correlated)
        method = method or ("reml" if reml else plain_method(family))
        model = refit(design.sample, family, training.model, method=method, correlated=form, control=control)
        if had_correlations and correlated is None and not keeps_form:
            warn(
                "This refit drops the model's correlations between random effects, which can change its "
                f"standard errors. To keep them use refit(method={method!r}); to drop them, correlated=False."
            )
        _warn_about_refit(model)
        warn_about_laplace(design.sample, family, model, control)
        return make_result(design, family, model, replace(self._selection, ridge=0.0), self._path)

    def plot(
        self,
        kind: str = "effects",
        *,
        ax: Any = None,
        term: str | None = None,
        group: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the model with matplotlib.

        Parameters
        ----------
        kind : {"effects", "means", "ranef", "residuals", "qq", "tuning", "path"}, default "effects"
            The fixed effects with their intervals and their spread across groups; marginal means on the
            scale of the response; a caterpillar plot of the BLUPs; residuals against fitted values; normal
            quantile plots of the residuals and the BLUPs; or the choice, on the tuning loss or the path.
        ax : Axes, optional
            Where to draw; a new figure by default. For "ranef" and "qq", a sequence of Axes gets one panel
            each, and a single Axes gets the first.
        term : str, optional
            For "ranef", the one column of `ranef()` to draw. For "means", the predictor along the axis; by
            default the model's first factor.
        group : str, optional
            For "ranef", the grouping factor, which must be named if there are several.
        by, at : optional
            For "means", as in `means`. Each level of `by` gets a curve.

        Returns
        -------
        Axes or array of Axes
            What was drawn on: an array only if there are several panels.
        """
        from . import plots

        _check_plot(kind, term=term, group=group, by=by, at=at)
        named, source = self._named, self._source
        if kind == "ranef":
            factor = self._factor(group, "plot('ranef', group={!r})")
            return plots.plot_ranef(named, source.uncertainty, factor, term, ax)
        if kind == "means":
            margins, is_continuous = Margins.to_draw(
                self._tests("plot('means')"), self._fixed_part("plot('means')"), term, by, at
            )
            table = pd.DataFrame(*margins.means(named.family, True, 0.95)[:2])
            return plots.plot_means(table, is_continuous, named.response_name, ax)
        if kind == "effects":
            return plots.plot_effects(named, source.variation.column_sd, ax)
        if kind == "tuning":
            return plots.plot_tuning(self._selection, ax)
        if kind == "path":
            if self._path is None:
                raise MixedSelError(
                    "This model has no path: it was fitted with select=None, or loaded from a file."
                )
            return self._path.plot(ax=ax)
        training = self._training(f"plot(kind={kind!r})")
        return (
            plots.plot_quantiles(training, named, ax) if kind == "qq" else plots.plot_residuals(training, ax)
        )

    def save(self, file: storage.File) -> None:
        """Write the model as JSON, without its training rows or its path.

        Parameters
        ----------
        file : str, path or open file
            A path is written atomically: if saving fails, a file already there is left as it was.
        """
        summary = TrainingSummary(self._source.uncertainty, self._source.variation)
        storage.write(file, storage.Saved(self._named, self._selection, summary))


def make_result(
    design: Design, family: Family, model: Model, selection: Selection, path: Path[Result] | None
) -> Result:
    """Wrap a model fitted to `design`."""
    return Result(name_model(design, family, model), selection, Training(design, family, model), path)


def load(file: storage.File, functions: Mapping[str, Any] | None = None) -> Result:
    """Read a model written by `Result.save`.

    Parameters
    ----------
    file : str, path or open file
        The saved model.
    functions : dict, optional
        Your own functions that the selected terms call, by the names that the formula gave them.

    Returns
    -------
    Result
        With the same estimates, predictions, intervals and summary. It has no `path`, and nothing that needs
        the training rows: fitted values, residuals, `refit`, and the tests and tables that follow a fit.
    """
    if functions is not None and not isinstance(functions, Mapping):
        raise MixedSelError(f"functions must be a dict such as {{'my_log': my_log}}, not {functions!r}.")
    saved = storage.read(file, functions)
    return Result(saved.named, saved.selection, saved.summary)


def _check_plot(kind: str, **given: Any) -> None:
    check_choice("kind", kind, ("effects", "means", "ranef", "residuals", "qq", "tuning", "path"))
    kinds = {"term": ("means", "ranef"), "group": ("ranef",), "by": ("means",), "at": ("means",)}
    for argument, value in given.items():
        if value is not None and kind not in kinds[argument]:
            allowed = " or ".join(f"kind={each!r}" for each in kinds[argument])
            raise MixedSelError(f"{argument}= applies to {allowed} only; leave it out for kind={kind!r}.")


def _warn_about_refit(model: Model) -> None:
    if model.separated:
        warn(
            "The refit met separation: some terms predict the response perfectly, so their estimates and "
            "standard errors are not reliable. Drop those terms, or use a fit with ridge."
        )
    elif not model.converged:
        advice = "correlated=False, fewer" if model.correlated else "fewer"
        warn(f"The refit did not converge. Try {advice} random slopes, or a larger Control.max_iter in fit.")
