"""The README's picture: TimesFM 2.5's forecast of New York's load from the end of 2019, before and after `auto`.

usage: python eval/forecast_figure.py --data DIR     (prints the audit of the two years before, for the caption)
"""

from pathlib import Path

import pandas as pd

from reproducing import arguments
from tsfm_calib import forecast, plot

if __name__ == "__main__":
    load = pd.read_parquet(arguments(__doc__).parse_args().data / "series" / "nyiso_daily.parquet")
    history = load[load["ds"].between("2015-01-01", "2019-12-31")].assign(unique_id="New York's daily load, MW")
    settings = {"horizon": 14, "level": [80, 95], "stride": 1, "origins": 730}
    future = forecast(history, model="timesfm-2.5", on_audit=lambda found: print(found.brief()), **settings)
    plot(future, history, out=Path(__file__).parents[1] / "docs" / "forecast.png")
