"""`wrap`, the form of `forecast` that stands in for a Chronos pipeline."""

import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import pandas as pd

from tsfm_calib.core.keywords import checked
from tsfm_calib.core.levels import DECILES, as_numbers, requested_levels
from tsfm_calib.core.limits import MAX_HORIZON, check_count
from tsfm_calib.core.messages import InputError, Kind, Option, abbreviate, only_notes
from tsfm_calib.decisions.options import KEYWORDS as DECISION_KEYWORDS
from tsfm_calib.dropin.benchmarks import predict_entries, predict_task
from tsfm_calib.dropin.frames import ChronosFrames
from tsfm_calib.dropin.memory import Memories, wrapped_model
from tsfm_calib.dropin.models import CHRONOS_BATCH, ResidentModels
from tsfm_calib.forecasting.future import open_forecast
from tsfm_calib.forecasting.request import ForecastRequest
from tsfm_calib.models.defaults import settled
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.reporting.results import LiveAudit
from tsfm_calib.runtime.atomic import check_writable
from tsfm_calib.verbs.forecast import DEFAULTS, tell_audit

# The keywords of `forecast` that Chronos' frames leave no room for.
OF_THE_INPUT = "id", "time", "target", "as_of"
OF_THE_OUTPUT = "out", "naming", "report", "plot", "series", "explain"


def wrap(model: Any = None, **keywords: Any) -> "WrappedModel":
    """Give a model the `predict_df` of a Chronos pipeline, with quantiles corrected by its recent errors.

    The result learns on its first call, and remembers between calls. It also runs a task of fev, and serves as a
    GluonTS predictor.

    Parameters
    ----------
    model : optional
        Whatever `forecast` takes as `model`, such as a loaded Chronos pipeline.
    keywords : optional
        Those of `forecast`, but for the ones that name the table's columns or its origin, or ask for other output,
        such as a `total`. `horizon` is the default `prediction_length`. A `state` is read now, and written after
        every call.

    Returns
    -------
    WrappedModel

    Examples
    --------
    >>> import numpy as np, pandas as pd, tsfm_calib
    >>> df = pd.DataFrame({"item_id": "shop", "timestamp": pd.date_range("2024-01-01", periods=200)})
    >>> df["target"] = 50 + np.random.default_rng(0).normal(size=200)
    >>> pipeline = tsfm_calib.wrap("seasonal-naive", method="aci")
    >>> list(pipeline.predict_df(df, prediction_length=2, quantile_levels=[0.05, 0.95]))
    ['item_id', 'timestamp', 'target_name', 'predictions', '0.05', '0.95']
    """
    if named := [name for name in OF_THE_INPUT if name in keywords]:
        raise InputError(
            f"wrap takes no {abbreviate(named)}: each call of predict_df names its columns, and forecasts from the "
            "last row of each series. Leave it out."
        )
    figures = [name for name in DECISION_KEYWORDS if name not in ("level", "quantile")]
    if named := [name for name in (*OF_THE_OUTPUT, *figures) if name in keywords]:
        raise InputError(
            f"wrap takes no {abbreviate(named)}, as it returns Chronos' layout alone. Use `forecast` for it."
        )
    if keywords.get("new_model"):
        raise InputError(f"wrap takes no {Option('new_model').name}. Give the new model a new {Option('state')}.")
    defaults = DEFAULTS | {"horizon": None}
    own = {name: keywords.pop(name, default) for name, default in defaults.items()}
    return WrappedModel(own | {"model": model, "reading": checked(keywords)})


class WrappedModel:
    """A model with a correction that lasts from one call to the next. `wrap` makes one.

    A call goes on from what was learned if it has the same series, horizon and columns, and is not of an earlier time.
    Any other call learns afresh, and disturbs nothing.
    """

    lead_time = 0  # GluonTS asks for it

    def __init__(self, given: dict[str, Any]) -> None:
        self._given = given
        self._state = None if given["state"] is None else Path(given["state"])
        if given["horizon"] is not None:
            check_count(Option("horizon").name, given["horizon"], MAX_HORIZON)
        resumed = self._state if self._state is not None and self._state.exists() else None
        request = self._request(None, horizon=1)  # for what holds at every horizon
        models = settled(request.models, saved=wrapped_model(resumed) if resumed else None)
        request = replace(request, models=models).with_weights(None)
        self._correction = request.correction
        self._named_columns = request.options.covariates.columns
        self._models = ResidentModels(request.models)
        self._memories = Memories()
        if self._state is not None:
            check_writable(self._state)
        if resumed:
            self.load(resumed)

    @property
    def prediction_length(self) -> int:
        """The `horizon` that `wrap` was given, or else the model's own."""
        return self._given["horizon"] or self._models.own_horizon()

    def predict_df(
        self,
        df: pd.DataFrame,
        future_df: pd.DataFrame | None = None,
        id_column: str = "item_id",
        timestamp_column: str = "timestamp",
        target: str | list[str] = "target",
        prediction_length: int | None = None,
        quantile_levels: Sequence[float] = DECILES,
        batch_size: int = CHRONOS_BATCH,
        context_length: int | None = None,
        cross_learning: bool | None = False,
        validate_inputs: bool = True,
        freq: str | None = None,
        **predict_kwargs: Any,
    ) -> pd.DataFrame:
        """Forecast from the last row of each series, as Chronos-2's method of this name does.

        Parameters
        ----------
        df : pandas.DataFrame
            A row for each item and time. Columns that are not in `future_df` are past covariates, if the model takes
            such. `covariates` and `past_covariates` of `wrap` choose otherwise.
        future_df : pandas.DataFrame, optional
            The covariates that are known over the horizon.
        id_column, timestamp_column : str
            The columns of the item and of the time.
        target : str or list of str
            The columns to forecast.
        prediction_length : int, optional
            The horizon. By default that of `wrap`, or else the model's own.
        quantile_levels : list of float
            Any levels, also beyond the model's own.
        batch_size : int
            Any but the default becomes the option `batch` of the models that have it.
        context_length : int, optional
            The most history that the model is shown.
        cross_learning : bool or None
            `joint` of `forecast`. With several targets, which Chronos always forecasts together, False counts as None.
            A `joint` that `wrap` was given holds unless this is True.
        validate_inputs : bool
            Has no effect: the frames are always checked.
        freq : str, optional
            The frequency, where the times do not show it.
        predict_kwargs : optional
            Options of the model, such as `num_samples`.

        Returns
        -------
        pandas.DataFrame
            The item, the time, `target_name`, the corrected median as `predictions`, and a column for each level.
        """
        models = self._models.set_up(context=context_length, batch=batch_size, options=predict_kwargs)
        horizon = self.prediction_length if prediction_length is None else prediction_length
        check_count(Option("prediction_length").name, horizon, MAX_HORIZON)
        levels = as_numbers(Option("quantile_levels").name, quantile_levels)
        if outside := [level for level in levels if not 0 < level < 1]:
            raise InputError(
                f"{Option('quantile_levels').name} has {abbreviate(outside)}: each must lie between 0 and 1."
            )
        frames = ChronosFrames(
            df, future_df, id_column=id_column, timestamp_column=timestamp_column, target=target, horizon=horizon
        )
        request = self._request(
            models,
            horizon=horizon,
            quantile=[*self._correction.settings.asked, 0.5, *levels],
            joint=self._joint(cross_learning, frames),
            reading=self._given["reading"] | ({} if freq is None else {"frequency": freq}),
            **self._covariates(frames, models),
        ).with_weights(None)
        with only_notes(lambda said: said.kind is not Kind.BLANK_TAIL):
            table, panel = request.read(frames.series(request.options.covariates.columns))
        panel = frames.to_last_rows(table, panel)

        memory = self._memories.recall(request, panel)
        with open_forecast(panel, request.models, request.options, memory.job) as outlook:
            self._memories.keep(memory, panel)
            answer = frames.answer(outlook.future, table, panel, levels)
        if self._state is not None:
            self.save(self._state)
        if outlook.backtest is not None:
            (self._given["on_audit"] or tell_audit)(outlook.backtest)
        return answer

    def predict_fev(
        self, task: Any, batch_size: int = CHRONOS_BATCH, as_univariate: bool = False, **keywords: Any
    ) -> tuple[list[Any], float]:
        """Forecast the windows of a task, as Chronos' method of this name does.

        Each window learns from the earlier ones. A task starts with nothing learned, and leaves nothing behind.

        Parameters
        ----------
        task : fev.Task
            The task.
        batch_size : int
            As in `predict_df`.
        as_univariate : bool
            Forecast each target as an item of its own, with no covariates.
        keywords : optional
            More arguments of `predict_df`. Here `cross_learning` is None by default.

        Returns
        -------
        tuple
            The predictions for `task.evaluation_summary`, and the seconds that they took, with those of learning.
        """
        fresh = copy.copy(self)
        fresh._memories = Memories()
        fresh._state = None
        keywords.setdefault("cross_learning", None)
        predict_df = partial(fresh.predict_df, batch_size=batch_size, **keywords)
        return predict_task(predict_df, task, as_univariate=as_univariate)

    def predict(self, dataset: Any, num_samples: int | None = None) -> Iterator[Any]:
        """Forecast `prediction_length` steps of each entry, as a GluonTS predictor does.

        Several windows of an item may come in any order. None learns from what lies after its own end.

        Parameters
        ----------
        dataset : GluonTS data set
            Its `feat_dynamic_real` and `past_feat_dynamic_real` are covariates.
        num_samples : int, optional
            Has no effect, as with any predictor of quantiles. GluonTS passes it.

        Returns
        -------
        iterator of QuantileForecast
            The deciles, and the levels that `wrap` was given. The mean is that of the deciles.
        """
        levels = requested_levels(quantile=[*DECILES, *self._correction.settings.asked])
        predict_df = partial(self.predict_df, cross_learning=None)
        return iter(predict_entries(predict_df, dataset, horizon=self.prediction_length, levels=levels))

    def audit(self, *, level: float | None = None, quantile: float | None = None) -> LiveAudit:
        """Say how the forecasts have fared that the last call went on from, beside the model's own.

        Parameters
        ----------
        level : float, optional
            The central interval to audit, in percent. By default 80, or the nearest that the forecasts have.
        quantile : float, optional
            Audit one quantile as a one-sided bound instead.

        Returns
        -------
        LiveAudit
        """
        return self._memories.latest.job.audit(level=level, quantile=quantile)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that was learned, whole or not at all. The model itself is not written.

        Parameters
        ----------
        path : path
            The file.
        """
        check_writable(Path(path))
        self._memories.save(Path(path), self._correction)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Go on from a file, in place of what was learned so far.

        Parameters
        ----------
        path : path
            A file that `save` or `state=` wrote, with this model and these keywords.

        Returns
        -------
        WrappedModel
            This one.
        """
        self._memories = Memories.load(Path(path), self._correction)
        return self

    def _request(self, models: dict[str, ModelSpec] | None, **of_the_call: Any) -> ForecastRequest:
        return ForecastRequest.of(SimpleNamespace(**self._given | of_the_call), models)

    def _joint(self, cross_learning: bool | None, frames: ChronosFrames) -> bool | None:
        if cross_learning:
            return True
        if self._given["joint"] is not None:
            return self._given["joint"]
        return None if len(frames.targets) > 1 else cross_learning

    def _covariates(self, frames: ChronosFrames, models: dict[str, ModelSpec]) -> dict[str, Any]:
        """Those that `wrap` was given, or else the columns that the models' vendors would read."""
        named = self._named_columns
        known = self._given["covariates"]
        past = self._given["past_covariates"]
        if known is None:
            known = [name for name in frames.known if name not in named]
        if past is None and any(spec.traits.takes_past_covariates for spec in models.values()):
            past = [name for name in frames.covariates if name not in (*named, *frames.known)]
        return {"covariates": known, "past_covariates": past}
