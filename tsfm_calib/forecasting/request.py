"""The keywords of `forecast` that shape its numbers, checked and sorted for those who act on them."""

import os
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

from tsfm_calib.backtesting.as_of import tell_blank_tails
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.covariates import check_dated
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.calibration.state import saved_model
from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.registry import require_installed
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.decisions.options import DecisionOptions
from tsfm_calib.io import read_series
from tsfm_calib.models import find_model
from tsfm_calib.models.defaults import settled
from tsfm_calib.models.labels import JOINT
from tsfm_calib.models.spec import ModelSpec, model_specs


@dataclass(frozen=True)
class ForecastRequest:
    """What `forecast`, or a wrapped model, was asked for."""

    models: dict[str, ModelSpec]
    options: BacktestOptions
    correction: CalibrationOptions
    reading: Reading

    @classmethod
    def of(cls, given: SimpleNamespace, models: dict[str, ModelSpec] | None = None) -> Self:
        """`given` has an attribute for each parameter of `forecast`. `models` are those of an earlier request."""
        as_it_is = given.method == "native"
        options = BacktestOptions(
            horizon=given.horizon,
            stride=given.stride,
            origins=given.origins,
            refit=given.refit,
            covariates=Covariates(given.covariates, given.estimate, given.past_covariates),
            as_of=given.as_of,
            joint=False if given.joint is None and as_it_is else given.joint,
            effects=bool(given.effects) and not as_it_is,
            holidays=given.holidays,
            cache=given.cache,
        )
        models = models or chosen_models(given)
        correction = CalibrationOptions(
            method=given.method,
            feedback=given.feedback,
            level=given.level,
            quantile=given.quantile,
            lower=given.lower,
            upper=given.upper,
            floor=given.floor,
            option=given.option,
            seed=given.seed,
            covariates=options.covariates.logged,
            holidays=given.holidays,
            settle=given.settle,
            new_model=given.new_model,
            explain=given.explain,
        )
        return cls(models, options, correction, given.reading)

    def with_weights(self, state: str | os.PathLike[str] | None) -> Self:
        """This request, ready to open a job: its models chosen, and labelled by their weights.

        That may take a download, so bad input is refused first.
        """
        models = settled(self.models, saved=saved_model(state))
        labels = JOINT.join(spec.stored_label(self.options.horizon) for spec in models.values())
        return replace(self, models=models, correction=replace(self.correction, model=labels))

    def read(self, df: Any, decision: DecisionOptions | None = None) -> tuple[SeriesTable, SeriesPanel]:
        """The user's series as they were read, with the columns that a `decision` names; and on their calendars."""
        options = self.options
        columns = (decision or DecisionOptions()).columns | options.covariates.named_by
        table = read_series(df, covariates=columns, **self.reading)
        panel = options.arrange(table)
        if options.as_of is None:
            tell_blank_tails(panel, rows_ahead=bool(options.covariates.read_ahead))
        options.covariates.check_future(panel, options.horizon)
        check_dated(self.correction.holidays, table.time_kind, whose="the series'")
        return table, panel


def chosen_models(given: SimpleNamespace) -> dict[str, ModelSpec]:
    """The models that the keywords of `forecast` name. Each is known to be installed, before any has run."""
    models = model_specs(
        given.model,
        checkpoint=given.checkpoint,
        context=given.context,
        device=given.device,
        seed=given.seed,
        option=given.model_option,
    )
    for spec in models.values():
        if isinstance(spec.model, str):
            require_installed(find_model(spec.model), f"The model {spec.name}")
    return models
