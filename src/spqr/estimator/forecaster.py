"""Forecasts of many series from their history."""

import os
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from spqr.atomic import user_path
from spqr.errors import DataWarning, InputError
from spqr.estimator.adaptive import AdaptiveSPQR
from spqr.estimator.paper import SPQR, copy_for
from spqr.estimator.plan import seed_of
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.storage.file import write_model
from spqr.fitted.storage.summary import Summary
from spqr.hardware import is_rank_zero
from spqr.silence import silenced
from spqr.time.axis.reading import warn_of_dates_as_digits
from spqr.time.series.columns import Columns
from spqr.time.series.dependence import Dependence
from spqr.time.series.examples import draw_examples, weights_by_size
from spqr.time.series.forecast import Forecast
from spqr.time.series.future import with_future
from spqr.time.series.inputs import inputs_of
from spqr.time.series.model import forecast_of, history_of, steps_of
from spqr.time.series.outcome import as_target, outcome_of
from spqr.time.series.panel import Panel
from spqr.time.series.plan import Plan
from spqr.time.series.seasons import seasons_of
from spqr.time.series.storage import Saved

# The estimator sees each series' own scaled errors, which have no step, mass or bound.
_FOR_SCALED_ERRORS = dict.fromkeys(["y_range", "y_step", "y_masses", "y_transform"])
_NOT_FOR_SERIES = ("time", "monotonic_cst", "y_masses", "y_transform")
# With both given it trains one recipe, and not two. Cosine terms made forecasts no better.
_NETWORK: dict[str, Any] = {"hidden": (64, 64), "embedding": 0}


class Forecaster(BaseEstimator):
    """The next steps of each series in a long table, as distributions, paths and totals.

    One `AdaptiveSPQR` learns from all series, each on its own scale. Of the columns that are not
    named, one that is constant in each series is static, and the rest are known only for the past.

    Args:
        horizon: how many steps to forecast.
        time: the column of dates or numbers. A time without a row is a gap, and not a zero.
        target: the column to forecast.
        series: the column, or columns, that tell the series apart. None for a single series.
        known: the columns that are known in advance, such as a price or a holiday.
        every: the frequency, such as "h", "B" or "MS", or a number. By default it is found.
        seasons: their lengths in steps, or None. By default they follow from the frequency, or
            for a numeric time from the values.
        estimator: an unfitted `AdaptiveSPQR`, for its method, network, devices and Trainer. Its
            `y_step` and `y_range` overrule what the table shows of the target.
        random_state: the seed. By default the estimator's.
        verbose: show a progress bar, unless the estimator is told not to.

    Attributes:
        estimator_: the fitted copy of the estimator.
        seasons_: the seasons in use.

    Example:
        >>> import numpy as np, pandas as pd
        >>> days = pd.date_range("2024-01-01", periods=100)
        >>> sold = np.random.default_rng(0).poisson(5 + 10 * (days.dayofweek == 5))
        >>> table = pd.DataFrame({"day": days, "sold": sold})
        >>> model = Forecaster(horizon=7, time="day", target="sold", verbose=False).fit(table)
        >>> forecast = model.forecast(table)
        >>> forecast.quantile([0.1, 0.9]).shape, forecast.sum().quantile(0.95).shape
        ((7, 2), (1,))
    """

    # How the command read the table of the fit. Saved with the model, as plain JSON.
    _table_format: dict[str, Any]

    def __init__(
        self,
        *,
        horizon: int,
        time: str,
        target: str,
        series: Any = None,
        known: Any = (),
        every: Any = None,
        seasons: Any = "auto",
        estimator: AdaptiveSPQR | None = None,
        random_state: Any = None,
        verbose: bool = True,
    ) -> None:
        self.horizon = horizon
        self.time = time
        self.target = target
        self.series = series
        self.known = known
        self.every = every
        self.seasons = seasons
        self.estimator = estimator
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, table: Any) -> Self:
        """Learn from a data frame with a row for each series and time, in any order."""
        template, panel = self._template(), self._panel(table)
        given = template.get_params()
        seed = seed_of(given["random_state"] if self.random_state is None else self.random_state)
        rng = np.random.default_rng(seed)
        examples = draw_examples(panel, rng)
        outcome = outcome_of(panel, given["y_step"], given["y_range"])
        plan = Plan.of(panel, seasons_of(panel, self.seasons), outcome)

        features, placement = inputs_of(plan, panel, examples.origins, examples.targets)
        used = examples.is_used
        y = as_target(outcome, placement.take(used), panel.y[examples.targets.ravel()[used]])
        estimator = self._for_errors(template, seed)
        estimator.fit(
            features[used], y, weights_by_size(placement.scale[used]), examples.blocks[used]
        )

        def predict(origins: np.ndarray, targets: np.ndarray) -> Predictive:
            with silenced(DataWarning):  # of covariates in gaps, whose answers are not used
                return Predictive(steps_of(plan, estimator._fitted, panel, origins, targets))

        self._adopt(estimator, plan, Dependence.learn(panel, examples, predict, rng), {})
        if given["save_path"] is not None and is_rank_zero():
            self.save(user_path(given["save_path"]) / "model.spqr")
        return self

    def forecast(self, history: Any, future: Any = None) -> Forecast:
        """The `horizon` steps after each series' last row, also if that row's target is missing.

        Args:
            history: a table like that of the fit. It may have later rows, and other series.
            future: the `known` columns, in the rows of `future_frame`.

        Returns:
            A `Predictive` with a row for each series, in order of first appearance, and step.
            Its `rows` say which, `sample` gives paths, and `sum` also takes columns of `rows`.
        """
        check_is_fitted(self)
        panel = with_future(history_of(self._plan, history), future)
        return forecast_of(self._plan, self.estimator_._fitted, self._dependence, panel)

    def future_frame(self, history: Any) -> pd.DataFrame:
        """The series and time of each row that `future` needs. Add the `known` columns to it."""
        check_is_fitted(self)
        columns = self._plan.columns
        return history_of(self._plan, history).future_rows()[[*columns.series, columns.time]]

    def summary(self) -> Summary:
        """That of the estimator, whose target is each series' scaled error."""
        check_is_fitted(self)
        return self.estimator_.summary()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the forecaster to one file, which `spqr.load` reads. It holds no history."""
        check_is_fitted(self)
        saved = Saved.of(self.get_params(deep=False), self._plan, self._dependence)
        contents = self.estimator_._contents()
        forecaster = saved.model_dump()
        write_model(replace(contents, table_format=self._table_format, forecaster=forecaster), path)

    @classmethod
    def _restored(cls, estimator: SPQR, description: dict[str, Any]) -> Self:
        """From what `save` wrote."""
        saved = Saved(**description)
        template = clone(estimator).set_params(**saved.estimator_params)
        forecaster = cls(**saved.params, estimator=template if saved.estimator_params else None)
        return forecaster._adopt(estimator, saved.plan, saved.dependence, estimator._table_format)

    def _adopt(
        self, estimator: SPQR, plan: Plan, dependence: Dependence, table_format: dict[str, Any]
    ) -> Self:
        self.estimator_, self.seasons_ = estimator, plan.seasons
        self._plan, self._dependence, self._table_format = plan, dependence, table_format
        return self

    def _panel(self, table: Any) -> Panel:
        """The table as a fit reads it."""
        horizon = self.horizon
        if isinstance(horizon, bool) or not isinstance(horizon, Integral) or horizon < 1:
            raise InputError(f"horizon must be a whole number from 1, but got {horizon!r}.")
        named = Columns.named(
            time=self.time, target=self.target, series=self.series, known=self.known
        )
        panel = Panel.of(table, named.with_roles_from(table), int(horizon), self.every)
        if not len(panel.seen):
            raise InputError(f"The target {self.target!r} is missing in every row. Check its name.")
        ends = panel.times(np.r_[panel.starts, panel.seen[-1000:]])
        warn_of_dates_as_digits(pd.Series(ends, name=self.time))
        return panel

    def _template(self) -> AdaptiveSPQR:
        template = AdaptiveSPQR() if self.estimator is None else self.estimator
        if not isinstance(template, AdaptiveSPQR):
            raise InputError(f"estimator must be an AdaptiveSPQR, but got {template!r}.")
        for name in _NOT_FOR_SERIES:
            if str(template.get_params()[name]) not in ("None", "auto"):
                raise InputError(
                    f"A Forecaster's estimator cannot have {name}=, as it sees features and scaled "
                    "errors in place of the table's columns. Leave it out."
                )
        if template.get_params()["warm_start"]:
            raise InputError(
                "A Forecaster has no warm start, so leave it out. New history needs no refit: pass "
                "it to forecast."
            )
        return template

    def _for_errors(self, template: AdaptiveSPQR, seed: int) -> SPQR:
        given = template.get_params()
        network = {name: value for name, value in _NETWORK.items() if str(given[name]) == "auto"}
        network = network if given["backbone"] is None else {}
        verbose = self.verbose and given["verbose"]
        return copy_for(template, "estimator").set_params(
            **_FOR_SCALED_ERRORS, **network, random_state=seed, verbose=verbose
        )
