"""The tests and tables that follow a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError, check_choice, check_count, check_flag, check_probability, check_seed
from .._core.records import Floats
from .estimates import Estimates
from .inference.alternatives import find_alternatives
from .inference.comparison import compare_models
from .inference.fixed_part import FixedPart
from .inference.hypotheses import type_2, type_3
from .inference.means import Margins
from .inference.multiplicity import ADJUSTMENTS
from .inference.simulation import draw_responses
from .inference.table import with_notes
from .inference.variances import variance_table
from .inference.wald import WaldTests
from .predict.prediction import chosen_factors
from .selection import Selection
from .training import Training, in_callers_order


class Analysis(Estimates):
    """The part of `Result` that tests and compares. Each table has its footnotes in ``attrs["notes"]``."""

    _selection: Selection

    def tidy(self, *, exponentiate: bool = False, level: float = 0.95, df: str | None = None) -> pd.DataFrame:
        """Return the fixed effects and their inference as one table.

        Parameters
        ----------
        exponentiate : bool, default False
            Give the estimates and their bounds as ratios: of odds for the logit link, of rates or means for
            the log link, and of hazards for cloglog. The other columns stay on the scale of the link.
        level : float, default 0.95
            The coverage of the intervals.
        df : {None, "satterthwaite"}, default None
            Use the t distribution with Satterthwaite's degrees of freedom, as lmerTest does, in place of the
            normal. They are infinite for any family but the Gaussian.

        Returns
        -------
        DataFrame
            A row a coefficient, indexed by ``term``, with the columns ``estimate``, ``std_error``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``; and ``df``, if asked for.
        """
        check_flag("exponentiate", exponentiate)
        check_probability("level", level, example=0.95)
        table = self._named.coefficients(level, self._coefficient_df(df))
        if df is not None:
            table = with_notes(table, table.index, [self._tests("tidy").note], self._selection)
        return _as_ratios(table) if exponentiate else table

    def anova(self, type: int = 3) -> pd.DataFrame:
        """Test each fixed term as a whole.

        A Gaussian model gets F tests with Satterthwaite's denominator degrees of freedom, as in lmerTest.
        Any other gets Wald χ² tests, as in car, and ``den_df`` is infinite.

        Parameters
        ----------
        type : {3, 2}, default 3
            Type 3 tests a term with the other factors averaged over, whatever their coding, and with any
            covariate that it interacts with at zero. Type 2 tests it after the terms that don't contain it.

        Returns
        -------
        DataFrame
            A row a term, with ``num_df``, ``den_df``, ``statistic`` and ``p_value``.
        """
        if isinstance(type, bool) or not any(type is each or type == each for each in (2, 3, "II", "III")):
            hint = " To compare models, use mixedsel.compare(a, b)." * isinstance(type, Analysis)
            raise MixedSelError(f"type must be 2 or 3, not {type!r}.{hint}")
        tests, fixed = self._tests("anova()"), self._fixed_part("anova()")
        number = 2 if type in (2, "II") else 3
        hypotheses = type_3(fixed) if number == 3 else type_2(fixed, self._named.family.is_linear)
        rows = np.array([tests.joint(functions) for functions in hypotheses]).reshape(-1, 4)
        columns = {"num_df": rows[:, 0].astype(int), "den_df": rows[:, 1], "statistic": rows[:, 2]}
        kind = "chi-square" if tests.satterthwaite is None else "F"
        notes = [f"Type {number} {kind} tests.", tests.note]
        if len(fixed.places) < sum(term.width for term in fixed.terms) + fixed.design.terms.intercept:
            notes.append("Some cells are empty or some effects aliased, so read the hypotheses with care.")
        index = pd.Index(fixed.names, name="term", dtype=object)
        return with_notes(columns | {"p_value": rows[:, 3]}, index, notes, self._selection)

    def means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        type: str = "link",
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate marginal means, as emmeans does.

        The levels of the other factors get equal weights, and so do the values of a number that has only
        two. Covariates are held at their means, and random effects at zero.

        Parameters
        ----------
        factor : str or list of str
            The predictor whose levels get a mean each, or several for their combinations.
        by : str or list of str, optional
            Predictors within whose levels to do that.
        at : dict, optional
            Values for covariates, or the levels to use of factors, as in ``{"age": [40, 60]}``.
        type : {"link", "response"}, default "link"
            Give the means of the linear predictor, or transform them and their bounds back.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Indexed by the levels of `by` and then of `factor`, with ``estimate``, ``std_error``, ``df``,
            ``conf_low`` and ``conf_high``. A mean that cannot be estimated is NaN.
        """
        check_choice("type", type, ("link", "response"))
        check_probability("level", level, example=0.95)
        margins = Margins.of(self._tests("means()"), self._fixed_part("means()"), factor, by, at)
        return with_notes(*margins.means(self._named.family, type == "response", level), self._selection)

    def contrasts(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        ref: Any = None,
        adjust: str | None = "tukey",
        *,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Compare marginal means, on the scale of the link.

        Parameters
        ----------
        factor, by, at
            As in `means`.
        ref : label, optional
            Compare each other level with this one. By default all pairs are compared, in the levels' order.
        adjust : {"tukey", "sidak", "bonferroni", "holm", "fdr", "none"}, default "tukey"
            How p-values and intervals allow for the other comparisons at the same levels of `by`. Tukey's
            method is for all pairs, so with `ref` Šidák's takes its place.
        level, exponentiate
            As in `tidy`.

        Returns
        -------
        DataFrame
            Indexed by the levels of `by` and then by ``contrast``, such as "a - b", with the columns of
            ``tidy(df="satterthwaite")``.
        """
        check_choice("adjust", adjust, (*ADJUSTMENTS, None))
        check_probability("level", level, example=0.95)
        check_flag("exponentiate", exponentiate)
        margins = Margins.of(self._tests("contrasts()"), self._fixed_part("contrasts()"), factor, by, at)
        columns, index, notes = margins.contrasts(ref, adjust or "none", level)
        if exponentiate or not self._named.family.is_linear:
            ratios = ", but the estimates and bounds are ratios" * exponentiate
            notes.append(f"The differences are on the {self._named.family.link.name} scale{ratios}.")
        table = with_notes(columns, index, notes, self._selection)
        return _as_ratios(table) if exponentiate else table

    def varcorr(self, level: float | None = None) -> pd.DataFrame:
        """Return the variances and covariances of the random effects, as lme4's ``VarCorr`` does.

        Parameters
        ----------
        level : float, optional
            Add profile-likelihood intervals of this coverage for ``sdcor``, which takes many refits.

        Returns
        -------
        DataFrame
            A row a variance or covariance, with the residual last: ``group``, ``term``, ``other`` (a
            covariance's second term), ``vcov``, and ``sdcor`` (a standard deviation or a correlation).
            With `level`, also ``conf_low`` and ``conf_high``.
        """
        if level is None:
            return variance_table(self._named, self._selection, None, None)
        check_probability("level", level, example=0.95)
        return variance_table(self._named, self._selection, self._unshrunk("varcorr(level=)"), level)

    @property
    def icc(self) -> pd.Series:
        """Each factor's share of the variance that the fixed effects leave, on the scale of the link.

        The shares add up to the adjusted intraclass correlation. With slopes, a factor's variance is its
        mean over the rows.
        """
        variation = self._source.variation
        shares = np.array(variation.by_factor) / (sum(variation.by_factor) + variation.noise)
        return pd.Series(shares, index=pd.Index(self.group_names, name="group"), name="icc")

    def simulate(self, n: int = 1, seed: Any = 0, random: bool | Sequence[str] = False) -> pd.DataFrame:
        """Draw new responses for the training rows, with the parameters at their estimates.

        Parameters
        ----------
        n : int, default 1
            The number of draws.
        seed : int, numpy.random.Generator or None, default 0
            The global random state is left alone.
        random : bool or list of str, default False
            Keep the BLUPs of every grouping factor, of none, or of those listed. The others get new random
            effects in each draw.

        Returns
        -------
        DataFrame
            On the data's index, with the columns ``sim_1``, ``sim_2`` and so on, and NaN in rows that the fit
            did not use. A binomial response is a proportion, as in `fittedvalues`.
        """
        n, kept = check_count("n", n, 1), chosen_factors(self.group_names, random)
        training, rng = self._training("simulate()"), np.random.default_rng(check_seed(seed))
        draws = np.column_stack([draw_responses(training, kept, rng) for _ in range(n)])
        names = [f"sim_{draw + 1}" for draw in range(n)]
        return pd.DataFrame(in_callers_order(training.design, draws), training.design.index.copy(), names)

    def alternatives(self) -> pd.DataFrame:
        """Show how near each candidate term is to leaving or entering, and what could take its place.

        Models are compared by maximum likelihood, with no ridge.

        Returns
        -------
        DataFrame
            A row a candidate, in the formula's order, with these columns.

            role
                "absent", "fixed" or "random".
            statistic, df
                The likelihood ratio for dropping a selected term with its slopes, or for adding the fixed
                effects of an absent one; and the number of parameters that this changes.
            stand_in, cost
                The absent term that best takes a selected one's place, and the rise in −2 log-likelihood.
            together_with
                The terms that must leave or enter with it, such as an interaction's main effects.
            refitted
                False if the row is only priced, with the variances held, as most are among many candidates.
        """
        return find_alternatives(
            self._training("alternatives()", sums_suffice=True), self._named, self._selection
        )

    def _coefficient_df(self, df: str | None) -> Floats | None:
        check_choice("df", df, (None, "satterthwaite"))
        return (
            None if df is None else self._tests("df='satterthwaite'").df(np.eye(len(self._named.model.beta)))
        )

    def _unshrunk(self, wanted: str) -> Training:
        """The training rows of a model whose estimates have the usual sampling distribution."""
        training = self._training(wanted, sums_suffice=True)
        if self._selection.ridge:
            raise MixedSelError(
                f"{wanted} does not hold for estimates that a ridge has shrunk; call refit() first."
            )
        return training

    def _tests(self, wanted: str) -> WaldTests:
        training = self._unshrunk(wanted)
        return WaldTests(training.model.beta, training.model.cov_beta, training.satterthwaite)

    def _fixed_part(self, wanted: str) -> FixedPart:
        training = self._training(wanted)
        return FixedPart(training.design, training.model)


def compare(*results: Analysis) -> pd.DataFrame:
    """Compare models of the same rows and response by their likelihoods, as lme4's ``anova`` does.

    A model fitted by REML, by PQL or with a ridge is first refitted by maximum likelihood.

    Parameters
    ----------
    *results : Result
        Two or more.

    Returns
    -------
    DataFrame
        A row a model, indexed by its formula, from the fewest parameters to the most: ``n_params``, ``llf``,
        ``aic`` and ``bic``, and the likelihood-ratio ``statistic``, ``df`` and ``p_value`` against the row
        above. There is no p-value unless that model is nested in this one.
    """
    if len(results) < 2 or not all(isinstance(result, Analysis) for result in results):
        given = ", ".join(type(result).__name__ for result in results)
        raise MixedSelError(
            f"compare takes two or more fitted models, as in compare(a, b); it got ({given})."
        )
    return compare_models([(result._training("compare()"), result._selection) for result in results])


def _as_ratios(table: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        table[["estimate", "conf_low", "conf_high"]] = np.exp(table[["estimate", "conf_low", "conf_high"]])
    return table
