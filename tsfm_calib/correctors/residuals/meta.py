from tsfm_calib.correctors.backtest.meta import MetaInputs as Facts

__all__ = ["Facts"]
