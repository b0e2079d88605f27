"""From revision 1 to revision 2. Both are past, so nothing here follows today's method.

The ridge fits keep their sums: the first 24 features of each are those of revision 1, and the others start from zero.
"""

import numpy as np

from tsfm_calib.correctors.auto.migration.layout_2 import AHEAD, EXPLAINED, RING, as_floats, memo_record
from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.base import Rows

# The fields of revision 1's records, and how many floats each has.
SERIES = (
    "outcomes origins cutoff time unit period misfit:8 y change level:2 move:3 bias:3 size:3 fresh_bias:3 fresh_size:2 "
    "raw_size:3 usual_move:2 lowest at_lowest gap excess"
)
STEP = "issued log_scale:2 bias size cutoff raw_error:2"
BAND = "rows weight fresh fitted_at tracked rate width regret:5 noise weights:5 gram:1200 coefficients:48"
POOL = "targets series tracked time sums:4 together apart bias:2 size:2 regime tails losses:4"
MEMO = "explained:7 shift scale control throttle turbulence origin studied features:48"
FEATURES = 24

# Of revision 2.
MEAN_SIZE = 0.8
POOL_CREDIT = 8.0  # the most that the guard's sum for the pool could have to spare


def from_revision_1(old: State, pending: Rows) -> tuple[State, np.ndarray]:
    """The new state, and the new memo of the `pending` rows."""
    memo = np.zeros(len(pending.y), memo_record(pending.issued.shape[1]))
    state = _series(old) | _seasons(old, pending) | _shared(old) | _pending(pending, memo) if old else {}
    return state, as_floats(memo)


def _fields(values: np.ndarray, layout: str) -> State:
    """Records (..., floats) by field, each (..., its floats)."""
    names, sizes = zip(*((*field.split(":"), 1)[:2] for field in layout.split()), strict=True)
    return dict(zip(names, np.split(values, np.cumsum(np.array(sizes, int))[:-1], axis=-1), strict=True))


def _joined(*parts: np.ndarray) -> np.ndarray:
    """Side by side. For running means, the last part is their count."""
    return np.concatenate(parts, axis=-1, dtype=float)


def _series(old: State) -> State:
    series = _fields(old["series"], SERIES)
    step = _fields(old["steps"], STEP)
    count = series["outcomes"]
    y = series["y"]
    at_lowest = series["at_lowest"]
    changes = np.maximum(count - 1, 0)
    moved = series["usual_move"][:, 1:] > 0
    path = _joined(step["raw_error"][..., :1], step["cutoff"], step["issued"])
    arrays = {
        name: _joined(series[name], count)
        for name in ("bias", "size", "fresh_bias", "fresh_size", "raw_size", "lowest")
    }
    arrays |= {
        "outcomes": count.copy(),
        "origins": series["origins"].copy(),
        "last": _joined(y, series["time"], count),
        "previous": _joined(y - series["change"], changes),
        "level": _joined(y, series["level"], series["level"][:, 1:], count),
        "move": _joined(series["move"], changes),
        "usual_move": _joined(series["usual_move"][:, :1], changes * moved),
        "move_variance": _joined(series["usual_move"][:, 1:], changes * moved),
        "mass": _joined(np.where(at_lowest > 0.05, series["lowest"], 0), count),
        "mass_share": _joined((series["lowest"] < 0) & (at_lowest <= 0.05), *[at_lowest] * 4, count),
        "mass_gap": _joined(series["gap"], series["gap"] > 0),
        "excess": series["excess"][:, 0].copy(),
        "surplus": old["debts"],
        "log_scale": _joined(step["log_scale"], step["issued"]),
        "step_bias": _joined(step["bias"], step["issued"]),
        "step_size": _joined(step["size"], step["issued"]),
        "path_1": path,
        "path_2": path.copy(),
    }
    return {f"series/{name}": values for name, values in arrays.items()}


def _seasons(old: State, pending: Rows) -> State:
    series = _fields(old["series"], SERIES)
    stamps, values = np.moveaxis(old["past"], -1, 0)
    unit = series["unit"]

    def numbers(time: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return np.floor(time / np.where(unit > 0, unit, np.inf) + 0.25) * (unit > 0)

    last = numbers(series["time"], unit)
    current = (stamps % 1 == 0.5) & (np.abs(last - stamps + 0.5 - (RING - 1) / 2) < RING / 2)
    clock = _joined(series["outcomes"], series["time"], unit, series["period"], last - RING + 1, last, series["misfit"])
    # The last forecast of each target is among the pending rows, which are in order of their cutoffs.
    ahead = np.zeros((len(unit), AHEAD, 3))
    rows = pending.take(np.flatnonzero(pending.series < len(unit)))
    slot = numbers(rows.ds, unit[rows.series, 0]).astype(int) % AHEAD
    ahead[rows.series, slot] = np.column_stack([rows.point, rows.ds, np.ones(len(slot))])
    bias, size = np.split(old["phases"], 2, axis=-1)
    return {
        "series/clock": clock,
        "series/ring": np.where(current, values, np.nan),
        "series/ahead": ahead,
        "series/phase_bias": _joined(bias, bias != 0),
        "series/phase_size": _joined(size, size != 0),
    }


def _shared(old: State) -> State:
    band = _fields(old["bands"], BAND)
    pool = _fields(old["pool"], POOL)
    lead = (band["regret"].max(axis=1) - band["regret"][:, 0]).sum()  # of the best expert over the model
    state = {
        "band/rows": band["rows"].copy(),
        "band/issued": band["rows"].copy(),
        "band/tracked": band["tracked"].copy(),
        "band/width": band["width"][:, 0].copy(),
        "band/lead": band["regret"].copy(),
        "band/noise": band["noise"].copy(),
        "band/offsets": old["offsets"],
        "pool/targets": pool["targets"].copy(),
        "pool/tracked": pool["tracked"].copy(),
        "pool/outcomes": np.array([[_fields(old["series"], SERIES)["outcomes"].sum()]]),
        "pool/dependence": _joined(pool["together"], pool["apart"], pool["targets"]),
        "pool/bias": _joined(pool["bias"][:, :1], pool["targets"]),
        "pool/size": _joined(pool["size"], pool["targets"]),
        "pool/trackers": np.array([pool["regime"].item(), 0.0, pool["tails"].item(), 0.0]),
        "pool/guard": np.array([[min(lead, POOL_CREDIT)]]),
    }
    grams = band["gram"].reshape(-1, 2, FEATURES + 1, FEATURES)
    coefficients = band["coefficients"].reshape(-1, 2, FEATURES)
    totals = _joined(band["weight"], band["fresh"], band["fitted_at"], MEAN_SIZE * band["weight"], 0 * band["weight"])
    for which, name in enumerate(("location", "scale")):
        state[f"{name}/gram"] = np.roll(grams[:, which], 1, axis=1)
        state[f"{name}/coefficients"] = coefficients[:, which].copy()
        state[f"{name}/totals"] = totals.copy()
    return state


def _pending(rows: Rows, memo: np.ndarray) -> State:
    """Fill the new `memo`, and return the examples among the rows."""
    old = _fields(rows.memo, MEMO)
    chosen = np.flatnonzero(old["studied"])
    memo["explained"] = rows.memo[:, :EXPLAINED]
    memo["location"] = old["shift"][:, 0]
    memo["turbulence"] = old["turbulence"][:, 0]
    memo["origin"] = old["origin"][:, 0] - 1
    memo["relative_width"] = 1
    memo["mass_position"] = np.nan
    memo["example"][chosen] = 1 + np.arange(len(chosen))
    memo["corrected"] = (rows.issued - rows.point[:, None]) / np.where(rows.scale > 0, rows.scale, np.inf)[:, None]
    features = old["features"][chosen]
    tables = {
        "location": features[:, :FEATURES],
        "scale": features[:, FEATURES:],
        "stands_for": old["studied"][chosen],
        "spread": old["scale"][chosen],
    }
    state = {f"pending/{name}": values.clip(-6e4, 6e4).astype(np.float16) for name, values in tables.items()}
    return state | {"pending/number": memo["example"][chosen], "pool/examples": np.array([len(chosen)])}
