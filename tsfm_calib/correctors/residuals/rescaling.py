from tsfm_calib.correctors.rescaling import Context

__all__ = ["Context"]
