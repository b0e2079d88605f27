"""Audit and repair the prediction intervals of time-series foundation models.

The names in `__all__` and the module `tsfm_calib.metrics` are public. Every other module may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tsfm_calib.core.messages import InputError
    from tsfm_calib.correctors.base import Corrector
    from tsfm_calib.io.formats.arrays import from_arrays
    from tsfm_calib.models.base import Forecaster
    from tsfm_calib.verbs.audit import audit
    from tsfm_calib.verbs.backtest import backtest
    from tsfm_calib.verbs.calibrate import calibrate
    from tsfm_calib.verbs.calibrator import Calibrator
    from tsfm_calib.verbs.evaluate import evaluate
    from tsfm_calib.verbs.forecast import forecast
    from tsfm_calib.verbs.plot import plot
    from tsfm_calib.verbs.sample_paths import sample_paths
    from tsfm_calib.verbs.wrap import wrap

__version__ = "0.1.0"
__all__ = [
    "Calibrator",
    "Corrector",
    "Forecaster",
    "InputError",
    "audit",
    "backtest",
    "calibrate",
    "evaluate",
    "forecast",
    "from_arrays",
    "plot",
    "sample_paths",
    "wrap",
]

# Imported on first use, so that `--help` waits for neither pandas nor numba.
_HOMES = {
    "Calibrator": "verbs.calibrator",
    "Corrector": "correctors.base",
    "Forecaster": "models.base",
    "InputError": "core.messages",
    "audit": "verbs.audit",
    "backtest": "verbs.backtest",
    "calibrate": "verbs.calibrate",
    "evaluate": "verbs.evaluate",
    "forecast": "verbs.forecast",
    "from_arrays": "io.formats.arrays",
    "plot": "verbs.plot",
    "sample_paths": "verbs.sample_paths",
    "wrap": "verbs.wrap",
}


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return import_module("tsfm_calib.metrics")
    if name not in _HOMES:
        raise AttributeError(f"module 'tsfm_calib' has no attribute {name!r}")
    return getattr(import_module(f"tsfm_calib.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "metrics"]
