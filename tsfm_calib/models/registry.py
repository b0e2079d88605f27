from tsfm_calib.models.loading import find_model  # noqa: F401
from tsfm_calib.registry import missing_install  # noqa: F401
