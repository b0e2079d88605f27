"""How the figures have fared: those of a backtest, and those that a state has published."""

from collections.abc import Mapping

from tsfm_calib.auditing.claims import TALLIED, Claims, tally
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.figures import LENGTH, Corrected


def backtested_claims(figures: Mapping[str, Corrected]) -> Claims:
    return Claims.of({_title(name): tally(figure.keys).sum() for name, figure in figures.items()})


def published_claims(engine: Engine) -> Claims:
    """Each figure is tested for drift as the steps are, unless it is no longer asked for."""
    now = max((pool.now() for pool in engine.pools), default=0)
    drifted = {}
    for name, figure in engine.figures.items():
        if (figure.ledger.figures["ds"] >= now).any():
            result = figure.engine.assess(None, None)
            names = [one.rpartition(LENGTH)[0] for one in result.drifts.index]
            if names or len(result.panel_drifts):
                drifted[_title(name)] = names or ["the panel as a whole"]
    sums = {_title(name): figure.ledger.sums[TALLIED].sum() for name, figure in engine.figures.items()}
    return Claims.of(sums, drifted=drifted)


def _title(name: str) -> str:
    return name if name == "band" else f"total {name}"
