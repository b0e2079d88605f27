from tsfm_calib.neural.networks import ScaleHead, gaussian_nll  # noqa: F401
