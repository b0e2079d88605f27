"""The evaluation of one data set, from its keywords to its leaderboard."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from tsfm_calib.auditing.config import AuditOptions
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.calibration.covariates import check_dated, covariate_names, holiday_calendar
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.evaluation.benchmark import Benchmark, Folder
from tsfm_calib.evaluation.candidates import BASELINE, Inputs, Recipe, named_methods
from tsfm_calib.evaluation.data_sets import DataSet
from tsfm_calib.evaluation.leaderboard import Ranked, ranked
from tsfm_calib.models.defaults import settled
from tsfm_calib.models.spec import model_specs
from tsfm_calib.runtime.executor import Executor

FOR_A_MODEL = (
    *("model", "checkpoint", "model_option", "context", "joint"),
    *("horizon", "stride", "origins", "past_covariates", "as_of"),
)


@dataclass(frozen=True, kw_only=True)
class Contest:
    """The keywords of `evaluate` that all data sets share: what is compared, and on which interval."""

    model: Any
    checkpoint: Any
    model_option: Mapping[str, Any] | None
    device: str
    method: Any
    option: Mapping[str, Any] | None
    feedback: str
    level: float | None
    quantile: float | None
    seed: int
    threads: int | None


class Study:
    """Making one checks the keywords and reads the data, so that a mistake is told before any model runs."""

    def __init__(self, data_set: DataSet, contest: Contest) -> None:
        self.data_set = data_set
        self.contest = contest
        self.covariates = Covariates(
            covariate_names(data_set.covariates), past_only=covariate_names(data_set.past_covariates)
        )
        self.scoring = AuditOptions(level=contest.level, quantile=contest.quantile, window=data_set.window)
        self.rolling = BacktestOptions(
            horizon=1 if data_set.horizon is None else data_set.horizon,
            stride=data_set.stride,
            origins=data_set.origins,
            covariates=self.covariates,
            as_of=data_set.as_of,
            joint=data_set.joint,
            effects=data_set.effects,
            holidays=data_set.holidays,
        )
        self.correction = CalibrationOptions(method=BASELINE, **self._of_every_method())
        if data_set.holidays is not None:
            holiday_calendar(data_set.holidays)
        exogenous = {"covariates": self.covariates.logged or None, "holidays": data_set.holidays}
        self.methods = named_methods(contest.method, contest.option, exogenous=exogenous)
        self.models = model_specs(
            contest.model,
            checkpoint=contest.checkpoint,
            context=data_set.context,
            device=contest.device,
            seed=contest.seed,
            option=contest.model_option,
        )

        self.inputs = Inputs.read(data_set.data, data_set.actuals, self.covariates.logged, data_set.reading)
        self._check_exogenous()
        self.panel = None
        if self.inputs.series is None:
            self._check_no_model()
        else:
            self.panel = self.rolling.arrange(self.inputs.series)
            if data_set.horizon is None:
                note(f"Forecasting one period ahead. {Option('horizon')} changes that.")

    def run(self, folder: Folder, executor: Executor) -> Ranked:
        benchmark = Benchmark(
            methods=self.methods,
            options=self.correction,
            scoring=self.scoring,
            threads=self.contest.threads,
            warm_up=self.data_set.warm_up,
            season=self.data_set.season,
            folder=folder,
            logs=dict(self.inputs.logs),
        )
        if self.panel is not None:
            self.models = settled(self.models, executor=executor)
            rolling = replace(self.rolling, cache=folder.cache)
            if list(self.methods) == [BASELINE]:  # nothing would start from the rivals
                rolling = replace(rolling, effects=False, joint=bool(rolling.joint))
            for name, spec in self.models.items():
                benchmark.add_model(name, spec, self.panel, rolling, executor)
        benchmark.run(self.panel or self.inputs.history(self.data_set.reading), executor)
        return ranked(benchmark, self._recipe())

    def _of_every_method(self) -> dict[str, Any]:
        return {
            "feedback": self.contest.feedback,
            "level": self.contest.level,
            "quantile": self.contest.quantile,
            "seed": self.contest.seed,
            "lower": self.data_set.lower,
            "upper": self.data_set.upper,
            "floor": self.data_set.floor,
        }

    def _recipe(self) -> Recipe:
        shared = {**self._of_every_method(), "actuals": self.data_set.actuals, **self.data_set.reading}
        if self.panel is None:
            return Recipe(self.inputs, {}, self.methods, keywords=shared)
        of_models = {
            "horizon": self.rolling.horizon,
            "context": self.data_set.context,
            "covariates": self.covariates.names,
            "past_covariates": self.covariates.past_only,
            "joint": self.data_set.joint,
            "effects": self.data_set.effects,
            "device": self.contest.device,
        }
        return Recipe(self.inputs, self.models, self.methods, keywords=of_models | shared)

    def _check_no_model(self) -> None:
        keywords = vars(self.data_set) | vars(self.contest)
        if given := [Option(keyword).name for keyword in FOR_A_MODEL if keywords[keyword] is not None]:
            raise InputError(f"The input holds ready forecasts, so no model is run: leave out {', '.join(given)}.")

    def _check_exogenous(self) -> None:
        """Say if the holidays or the covariates will be of no use."""
        series = self.inputs.series
        holidays = self.data_set.holidays
        for table in self.inputs.logs.values() if series is None else [series]:
            check_dated(holidays, table.time_kind, whose="the")
        unused = not any("holidays" in one.keywords for one in self.methods.values())
        if unused and (holidays or (self.covariates.names and series is None)):
            note("None of these methods learns from covariates or holidays; auto does.")
