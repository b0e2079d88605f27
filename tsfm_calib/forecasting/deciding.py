"""What `forecast` does before and after the steps, if it is asked for a total, a chance, a band or whole units."""

from types import SimpleNamespace

from tsfm_calib.calibration.job import Job
from tsfm_calib.calibration.settings import output_levels
from tsfm_calib.calibration.state import saved_setting
from tsfm_calib.core.levels import DECILES
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.decisions.marking import Marker
from tsfm_calib.decisions.options import DecisionOptions
from tsfm_calib.decisions.tables import decided
from tsfm_calib.forecasting.future import Outlook


def for_the_steps(given: SimpleNamespace, decision: DecisionOptions) -> SimpleNamespace:
    """The keywords of `forecast` as the steps take them, once it is clear that they fit the `decision`.

    Levels that are asked of a total are not asked of the steps. So a state serves any, whichever it was started with.
    """
    if decision.figures and given.feedback == "step":
        raise InputError(
            f"{Option('total' if decision.total else 'band')} speaks of the whole horizon from its origin, and "
            f"{Option('feedback', 'step')} uses outcomes within it. Leave one out."
        )
    if decision.total and given.naming == "input":
        raise InputError(f"A total has no counterpart in the input. Leave out {Option('naming', 'input')}.")
    levels = saved_setting(given.state, "asked") if decision.total else decision.levels
    return SimpleNamespace(**vars(given) | {"level": None, "quantile": levels})


def decided_future(outlook: Outlook, marker: Marker, job: Job) -> ForecastLog:
    """The result of `forecast`. Like the steps, a total comes at the model's levels and at those asked for."""
    future = outlook.future
    engine = job.engine
    levels = future.levels
    if marker.options.total:
        own = output_levels(engine.layout.given, ()) if engine.layout else DECILES
        levels = tuple(sorted({*own, *marker.options.levels}))
    return decided(future, outlook.figures, marker, engine.settings, levels=levels, corrects=engine.corrector.corrects)
