"""The figures that await the outcomes of their terms, and sums over those that have had them. Times are in ticks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tsfm_calib.auditing.claims import TALLIED, tally
from tsfm_calib.calibration.figures.curves import MEDIAN
from tsfm_calib.calibration.figures.sums import EVIDENCE, evidence
from tsfm_calib.calibration.figures.terms import SUMS, FigureTerms, Sides, Spread, combining
from tsfm_calib.calibration.history import GRACE
from tsfm_calib.calibration.schedule import NEVER, Outcomes, overwrite_outcomes
from tsfm_calib.core.levels import KEYS
from tsfm_calib.core.times import to_ticks

MOST_MISSING = 0.15  # a day in a week: so many of a figure's terms may be taken at their medians, to learn from it
CLAIMS = ["level", "bound", "above", "chance"]  # what was published of a figure
SUMMED = EVIDENCE | dict.fromkeys(TALLIED, "sum")  # over a series' figures: what they teach, and how their claims fared
TABLES = ("figures", "awaited", "sums")


def as_names(ids: Any) -> pd.Categorical:
    """Ids as text, which is how an engine tells them apart."""
    codes, distinct = pd.factorize(ids)
    return pd.Categorical.from_codes(codes, pd.Index([str(name) for name in distinct], dtype=object))


@dataclass(frozen=True)
class Ledger:
    """No method changes it."""

    kind: str
    # `KEYS`; `size`, the number of terms; `y`, which combines the outcomes so far; whether it is `complete`; the fields
    # of its `Spread`; the `weight` of its outcome; and the `CLAIMS`.
    figures: pd.DataFrame
    awaited: pd.DataFrame  # terms: the place of their `figure`, their own `unique_id` and `ds`, and their `Sides`
    sums: pd.DataFrame  # `unique_id` and the `SUMMED`

    @classmethod
    def of(cls, terms: FigureTerms, ids: pd.Categorical, curves: np.ndarray, spread: Spread) -> Self:
        """New figures, in the series `ids` (N,), that have had no outcome. `curves` are those of the terms' log."""
        ds = to_ticks(terms.log["ds"])
        figures = {"unique_id": ids, "cutoff": to_ticks(terms.log["cutoff"])[terms.last], "ds": ds[terms.last]}
        figures |= {"size": terms.sizes, "y": 0.0 if terms.kind in SUMS else -np.inf, "complete": False}
        figures |= spread._asdict() | dict.fromkeys(["weight", *CLAIMS], np.nan)
        awaited = {
            "figure": np.repeat(np.arange(len(terms)), terms.sizes),
            "unique_id": as_names(terms.log["unique_id"])[terms.rows],
            "ds": ds[terms.rows],
        }
        awaited |= terms.sides(curves)._asdict() if terms.kind == "band" else {"centre": curves[terms.rows, MEDIAN]}
        sums = {"unique_id": ids[:0]} | dict.fromkeys(SUMMED, np.zeros(0))
        return cls(terms.kind, pd.DataFrame(figures), pd.DataFrame(awaited), pd.DataFrame(sums))

    def followed_by(self, new: "Ledger") -> Self:
        """With the `new` figures as the last rows. They replace those that are forecast again."""
        figures = _stacked(self.figures, new.figures)
        awaited = _stacked(self.awaited, new.awaited.assign(figure=new.awaited["figure"] + len(self.figures)))
        return replace(self, figures=figures, awaited=awaited).only(~figures.duplicated(KEYS, keep="last").to_numpy())

    def only(self, kept: np.ndarray) -> Self:
        """With the figures that a mask picks."""
        if kept.all():
            return self
        awaited = self.awaited[kept[self.awaited["figure"]]]
        awaited = awaited.assign(figure=(np.cumsum(kept) - 1)[awaited["figure"]])
        return replace(self, figures=self.figures[kept].reset_index(drop=True), awaited=awaited)

    def settled(self, outcomes: list[pd.DataFrame]) -> tuple[Self, np.ndarray]:
        """With the outcomes in some tables, of which a later one counts more; and which figures they complete."""
        figure = self.awaited["figure"].to_numpy()
        members = self.awaited["unique_id"].array
        found = Outcomes(members.codes.astype(np.int64), self.awaited["ds"].to_numpy(), np.full(len(figure), np.nan))
        for table in outcomes:
            table = table[table["y"].notna()]
            series = as_names(table["unique_id"]).set_categories(members.categories).codes.astype(np.int64)
            overwrite_outcomes(found, Outcomes(series, to_ticks(table["ds"]), table["y"].to_numpy(float)))  # type: ignore[arg-type]

        missing = np.bincount(figure[np.isnan(found.y)], minlength=len(self.figures))
        excused = self._passed() & (missing <= MOST_MISSING * self.figures["size"].to_numpy())
        y = np.where(np.isnan(found.y) & excused[figure], self.awaited["centre"], found.y)
        known = ~np.isnan(y)
        if self.kind == "band":
            y = Sides(*(self.awaited[name].to_numpy() for name in Sides._fields)).strayed(y)
        combined = self.figures["y"].to_numpy(copy=True)
        combining(self.kind).at(combined, figure[known], y[known])
        complete = (missing == 0) | excused
        ledger = replace(self, figures=self.figures.assign(y=combined, complete=complete), awaited=self.awaited[~known])
        return ledger, complete & ~self.figures["complete"].to_numpy()

    def weighed(self) -> Self:
        """With a weight for each new figure: the share of its span that its series' last origin did not overlap."""
        figures = self.figures
        origins = figures[["unique_id", "cutoff"]].drop_duplicates().sort_values("cutoff", kind="stable")
        origins["gap"] = origins.groupby("unique_id", observed=True)["cutoff"].diff()
        gap = figures[["unique_id", "cutoff"]].merge(origins, how="left")["gap"]
        weight = (gap / (figures["ds"] - figures["cutoff"])).fillna(1).clip(upper=1)
        return replace(self, figures=figures.assign(weight=figures["weight"].fillna(weight)))

    def past(self, count: int) -> pd.DataFrame:
        """The last `count` figures, each with the `EVIDENCE` of those of its series that had matured by its cutoff."""
        new = self.figures.iloc[len(self.figures) - count :]
        closed = self.sums[["unique_id", *EVIDENCE]].assign(ds=NEVER)
        known = _stacked(closed, evidence(self.figures[self.figures["complete"]])).sort_values("ds", kind="stable")
        for name, rule in EVIDENCE.items():
            known[name] = known.groupby("unique_id", observed=True)[name].transform(f"cum{rule}")
        known[list(EVIDENCE)] = known.groupby("unique_id", observed=True).ffill()[list(EVIDENCE)]
        known = known.rename(columns={"ds": "cutoff"})
        asked = new[[*KEYS, *Spread._fields]].assign(place=np.arange(count)).sort_values("cutoff", kind="stable")
        asked["unique_id"] = asked["unique_id"].cat.set_categories(known["unique_id"].cat.categories)
        return pd.merge_asof(asked, known, on="cutoff", by="unique_id").sort_values("place", ignore_index=True)

    def claiming(self, claims: pd.DataFrame) -> Self:
        """With the `CLAIMS` of its last figures."""
        figures = self.figures.copy()
        figures.loc[len(figures) - len(claims) :, CLAIMS] = claims[CLAIMS].to_numpy(float)
        return replace(self, figures=figures)

    def closed(self, completed: np.ndarray, living: pd.Index) -> Self:
        """With the claims of the figures just `completed` in the sums, and without those that have no more to teach.

        Only the `living` series stay.
        """
        figures = self.figures
        complete = figures["complete"].to_numpy()
        passed = self._passed()
        judged = tally(figures[completed]).assign(unique_id=figures["unique_id"][completed])
        parts = [self.sums, judged, evidence(figures[passed & complete])]
        sums = _stacked(*(part.reindex(columns=self.sums.columns) for part in parts))
        sums = sums.groupby("unique_id", observed=True, as_index=False).agg(SUMMED)
        overdue = figures[passed & ~complete].groupby("unique_id", observed=True)["cutoff"]
        awaits = overdue.rank(method="dense", ascending=False).reindex(figures.index).to_numpy() <= GRACE
        ledger = self.only((~passed | awaits) & figures["unique_id"].isin(living).to_numpy())
        return replace(ledger, sums=sums[sums["unique_id"].isin(living)])

    def packed(self) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
        """The ids of each table, and all columns as arrays. The names of the columns belong to the state's format."""
        ids = {}
        arrays = {}
        for name in TABLES:
            table = getattr(self, name)
            codes, distinct = pd.factorize(table["unique_id"])
            ids[name] = list(distinct)
            for column, values in table.assign(unique_id=codes).items():
                narrow = column in ("unique_id", "figure", "size")
                arrays[f"ledger/{name}/{column}"] = values.to_numpy(np.int32 if narrow else None)
        return ids, arrays

    @classmethod
    def unpacked(cls, kind: str, ids: dict[str, list[str]], arrays: dict[str, np.ndarray]) -> Self:
        tables = []
        for name in TABLES:
            prefix = f"ledger/{name}/"
            columns: dict = {key.removeprefix(prefix): one for key, one in arrays.items() if key.startswith(prefix)}
            columns["unique_id"] = pd.Categorical.from_codes(columns["unique_id"], pd.Index(ids[name], dtype=object))
            tables.append(pd.DataFrame(columns))
        return cls(kind, *tables)

    def _passed(self) -> np.ndarray:
        """Which figures end by their series' latest origin."""
        ids = self.figures["unique_id"].array
        latest = np.full(len(ids.categories), NEVER)
        np.maximum.at(latest, ids.codes, self.figures["cutoff"].to_numpy())
        return self.figures["ds"].to_numpy() <= latest[ids.codes]


def _stacked(*tables: pd.DataFrame) -> pd.DataFrame:
    """One table below the other, with its ids still as categories."""
    ids = union_categoricals([table["unique_id"] for table in tables])
    rest = {name: np.concatenate([table[name] for table in tables]) for name in tables[0] if name != "unique_id"}
    return pd.DataFrame({"unique_id": ids} | rest, copy=False)
