# ruff: noqa
from tsfm_calib.auditing.logs import with_pictures_of, with_pictures_of as picturing
