from tsfm_calib.correctors.resampling import Context

__all__ = ["Context"]
