"""Forecasting models: those built in, and the adapters that installed packages register."""

from tsfm_calib.models.base import Forecaster, Traits, Window
from tsfm_calib.models.loading import MODELS, find_model, load_model

__all__ = ["MODELS", "Forecaster", "Traits", "Window", "find_model", "load_model"]
