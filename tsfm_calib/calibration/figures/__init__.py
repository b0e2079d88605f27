"""Figures: totals, peaks and bands, each corrected by its own past outcomes.

The steps of a forecast give a first forecast of each figure (`terms`). Those make a forecast log of their own, for
which a `ledger` gathers the outcomes. An engine of its own corrects that log, after the engine of the steps. So time,
state and execution are those of any calibration.

What is asked for comes in columns of the log (`terms.request_columns`). To replay an update, keep those with its rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.engine import Engine, Update
from tsfm_calib.calibration.figures.curves import (
    GRID,
    Bounds,
    chance_above,
    curves_of,
    quantile_at,
    step_bounds,
    whole_units,
)
from tsfm_calib.calibration.figures.ledger import Ledger, as_names
from tsfm_calib.calibration.figures.sums import correlations, dormant_curves
from tsfm_calib.calibration.figures.terms import (
    GROUPS,
    LEVEL,
    THRESHOLD,
    WHOLE,
    FigureTerms,
    Spread,
    kind_of,
    marks,
    unmarked,
)
from tsfm_calib.calibration.published import Tape
from tsfm_calib.calibration.revisions import settled_outcomes
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.core.levels import level_name
from tsfm_calib.core.messages import only_notes
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.correctors import make_corrector, method_name
from tsfm_calib.runtime.executor import Executor

# At which every figure is corrected. Others are interpolated, so a state serves any service level.
LEVELS = (0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99, 0.999)
LENGTH = "\t"  # between a series' id and its figure's number of periods

Teach = Callable[..., Update]  # `Engine.update`, with the options that all figures share


class Figure(NamedTuple):
    """All that is known of the figures of one name."""

    engine: Engine
    ledger: Ledger


class Corrected(NamedTuple):
    """N figures, as they were issued."""

    # `KEYS`; the `size` in terms; the `mean` of the first forecast; if it was `calibrated`; `y`, and its `claims`.
    keys: pd.DataFrame
    curves: np.ndarray


def with_figures(
    update: Update,
    actuals: SeriesTable | None,
    *,
    held: pd.DataFrame,
    keep: bool,
    backtested: bool,
    give_up: bool,
    executor: Executor,
) -> Update:
    """After an `update`: issue the figures that its log is marked with, and teach them all.

    `held` are the engine's pending outcomes before it.
    """
    own = update.uncorrected
    asked = [] if own is None else marks(own.frame)
    if not (asked or update.engine.figures):
        return update
    outcomes = [table.frame for table in (own, actuals) if table is not None and "y" in table.frame]
    outcomes = settled_outcomes(outcomes, held, update.engine)
    figures = dict(update.engine.figures)
    issued = {}
    teach = partial(Engine.update, keep=keep, preliminary=True, give_up=give_up, executor=executor)
    with only_notes(lambda _: False):  # they would speak of rows that the user has not sent
        for name in dict.fromkeys([*asked, *figures]):
            steps = _Steps.of(update, name) if name in asked else None
            if steps is not None and len(steps.terms):
                figure = figures.get(name)
                figures[name], issued[name] = _issue(figure, steps, outcomes, backtested, teach)
            elif name in figures:
                figures[name] = _learn(figures[name], outcomes, teach)
    update = update._replace(engine=replace(update.engine, figures=figures), figures=issued)
    if own is None:
        return update
    result = update.result
    return update._replace(result=result.holding(unmarked(result.frame)), uncorrected=own.holding(unmarked(own.frame)))


def claims(terms: FigureTerms, curves: np.ndarray, bounds: Bounds) -> pd.DataFrame:
    """The bound and the chance that a log asks of its figures, whose `curves` lie within `bounds` (N, 1)."""
    level = terms.column(LEVEL)
    above = terms.column(THRESHOLD)
    limits = (bounds[0][:, 0], bounds[1][:, 0])
    bound = quantile_at(curves, level).clip(*limits)
    if terms.kind == "band":  # its curves are not in the data's units
        return pd.DataFrame({"level": level, "bound": bound, "above": np.nan, "chance": np.nan})
    counted = terms.counted()
    bound = np.where(terms.column(WHOLE), whole_units(bound, level, counted=counted, bounds=limits), bound)
    chance = chance_above(curves, above, counted=counted)
    return pd.DataFrame({"level": level, "bound": bound, "above": above, "chance": chance})


def figure_bounds(terms: FigureTerms, bounds: Bounds) -> Bounds:
    """(N, 1) each, from the `bounds` of the log's rows."""
    if terms.kind == "band":
        return np.zeros((len(terms), 1)), np.full((len(terms), 1), np.inf)
    return terms.combined(bounds[0]), terms.combined(bounds[1])


class _Steps(NamedTuple):
    """What a figure is made from."""

    name: str
    terms: FigureTerms
    curves: np.ndarray
    bounds: Bounds  # of the figures
    main: Engine  # of the steps

    @classmethod
    def of(cls, update: Update, name: str) -> "_Steps":
        assert update.uncorrected is not None  # it has the marks
        engine = update.engine
        log = update.uncorrected if _from_the_model(kind_of(name), engine) else update.result
        bounds = step_bounds(update.result.frame, engine.settings)
        curves = curves_of(log.frame)
        curves.clip(*bounds, out=curves)
        terms = FigureTerms.of(log.frame, name, curves)
        return cls(name, terms, curves, figure_bounds(terms, bounds), engine)


def _from_the_model(kind: str, engine: Engine) -> bool:
    """Whether a figure starts from the model's own steps. To correct once scores better than to correct twice.

    But the corrected steps know more if there are covariates, or the model gives no spread, or the user chose a method.
    A group adds up its members' biases, which they show sooner. And a band is drawn around what is published.
    """
    settings = engine.settings
    has_spread = engine.layout is not None and engine.layout.given[0] < 0.5 < engine.layout.given[-1]
    plain = method_name(engine.corrector) == "auto" and not (settings.covariates or settings.holidays)
    return plain and has_spread and kind not in (*GROUPS, "band")


def _issue(
    figure: Figure | None, steps: _Steps, outcomes: list[pd.DataFrame], backtested: bool, teach: Teach
) -> tuple[Figure, Corrected]:
    terms = steps.terms
    spread = terms.spread(steps.curves)
    ids = _series_ids(terms)
    ledger = Ledger.of(terms, ids, steps.curves, spread)
    ledger, completed = (figure.ledger.followed_by(ledger) if figure else ledger).weighed().settled(outcomes)
    earlier = len(completed) - len(terms)

    first = _first_forecast(steps, spread, ledger.past(len(terms)))
    y = ledger.figures["y"].where(completed).to_numpy()[earlier:]
    quantiles = {level_name(level): first[:, GRID.index(level)] for level in LEVELS}
    log = ForecastLog(terms.keys().assign(unique_id=ids, y=y, **quantiles))
    engine = (figure.engine if figure else _new_engine(steps.main)).settling_as(steps.main)
    actuals = _actuals(engine, ledger.figures.iloc[:earlier][completed[:earlier]])
    update = teach(engine, log, actuals, backtested=backtested)

    curves = curves_of(update.result.frame).clip(*steps.bounds)
    published = claims(terms, curves, steps.bounds)
    if backtested:
        cutoff = pd.Series(to_ticks(log.frame["cutoff"]))
        published[cutoff < cutoff.groupby(terms.labels.codes).transform("max")] = np.nan
    published[:] = Tape.running().exchange(steps.name, log.frame, published.to_numpy(float))
    ledger = ledger.claiming(published).closed(completed, _living(update.engine))
    keys = terms.keys().assign(size=terms.sizes, mean=spread.mean, calibrated=update.result.frame["calibrated"])
    return Figure(update.engine, ledger), Corrected(keys.assign(y=y, **claims(terms, curves, steps.bounds)), curves)


def _first_forecast(steps: _Steps, spread: Spread, past: pd.DataFrame) -> np.ndarray:
    curves = steps.terms.first_forecast(steps.curves, spread, correlations(past))
    if steps.terms.kind == "horizon" and steps.main.corrector.corrects:
        curves = np.maximum(curves, dormant_curves(past))
    return curves.clip(*steps.bounds)


def _learn(figure: Figure, outcomes: list[pd.DataFrame], teach: Teach) -> Figure:
    """A figure that is not asked for this time still gets its outcomes."""
    engine = figure.engine
    ledger, completed = figure.ledger.settled(outcomes)
    if actuals := _actuals(engine, ledger.figures[completed]):
        engine = teach(engine, None, actuals, keep=True).engine
    return Figure(engine, ledger.closed(completed, _living(engine)))


def _new_engine(main: Engine) -> Engine:
    corrector = make_corrector("auto" if main.corrector.corrects else "native")
    return Engine(corrector, Settings(floor=main.settings.infers_floor, seed=main.settings.seed))


def _series_ids(terms: FigureTerms) -> pd.Categorical:
    """(N,) figures over another number of periods are another series: they have other outcomes at the same time."""
    periods = terms.periods()
    base = periods.max() + 1
    codes, distinct = pd.factorize(terms.labels.codes * base + periods)
    labels = terms.labels.categories[distinct // base]
    return as_names(np.array([f"{one}{LENGTH}{n}" for one, n in zip(labels, distinct % base, strict=True)]))[codes]


def _actuals(engine: Engine, completed: pd.DataFrame) -> SeriesTable | None:
    if completed.empty or engine.layout is None:
        return None
    ds = engine.layout.times.decode(completed["ds"].to_numpy())
    return SeriesTable(completed[["unique_id", "y"]].assign(ds=ds))


def _living(engine: Engine) -> pd.Index:
    return pd.Index(list(engine.pool_of), dtype=object)
