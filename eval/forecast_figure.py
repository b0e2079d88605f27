"""The README's picture: Fracast-0's forecast of the S&P 500 from the end of 2017, before and after `auto`.

usage: python eval/forecast_figure.py
"""

from pathlib import Path

import pandas as pd
from arch.data import sp500

from tsfm_calib import forecast, plot

if __name__ == "__main__":
    close = sp500.load()["Adj Close"][:"2017-12-29"]
    history = pd.DataFrame({"unique_id": "S&P 500", "ds": close.index, "y": close.to_numpy()})
    future = forecast(history, horizon=10, level=[80, 95])
    plot(future, history, out=Path(__file__).parents[1] / "docs" / "forecast.png")
