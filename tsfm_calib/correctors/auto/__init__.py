"""The default corrector. docs/methods/auto.md gives the whole formula, and what is proved and tested of it.

`stages` lists the stages, each of which has a file here. `blocks` and `running` are the means by which they take many
rows at once without looking ahead, and `migration` serves only the states of earlier releases.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.auto import steering
from tsfm_calib.correctors.auto.blocks import BLOCK, Block, Timeline
from tsfm_calib.correctors.auto.covariates import COVARIATE, check_count
from tsfm_calib.correctors.auto.examples import drop_expired
from tsfm_calib.correctors.auto.features import INPUTS
from tsfm_calib.correctors.auto.outcomes import recall_past
from tsfm_calib.correctors.auto.running import NO_QUERIES, Events, Stream
from tsfm_calib.correctors.auto.stages import Stages
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows, grown

LONGEST_PAST = 1100  # outcomes that a new series takes from before its first origin: three years of days
LEAST_SHOWN = 0.03  # the share of influence from which `describe` names an input


@dataclass
class Auto(Corrector):
    """Learns location, scale and shape online, across steps and series, and falls back where the model is ahead.

    Parameters
    ----------
    steering : float
        From 0 to 4. Widens intervals after misses, and narrows them after hits. That keeps rolling coverage steadier
        than chance would, at a cost in the proper scores, and makes each interval a little wrong by itself.
    """

    steering: float = 0.0

    revision: ClassVar[int] = 3
    uses_covariates: ClassVar[bool] = True
    former_defaults: ClassVar[dict[str, Any]] = {"steering": 1.0}
    stages: ClassVar[Stages] = Stages()

    def __post_init__(self) -> None:
        if not 0 <= self.steering <= 4:
            raise InputError(f"Option steering is {self.steering:g}: give a number from 0 to 4.")

    @property
    def explains(self) -> tuple[str, ...]:
        return ("width_multiplier", "shift", *(f"weight_{name}" for name in self.stages.experts.experts))

    @property
    def memo(self) -> np.dtype:
        """What is kept of a forecast until its outcome comes, laid over a row of `Rows.memo`."""
        singles = ("location", "stake", "mass_position", *(steering.MEMO if self.steering else ()))
        fields = [
            ("explained", np.float64, (len(self.explains),)),
            ("example", np.int64),
            ("dormant_size", np.float64),
            *((name, np.float32) for name in singles),
            ("corrected", np.float32, (len(self.levels),)),
            ("new", np.bool_),
        ]
        return np.dtype(fields, align=True)

    @property
    def memo_width(self) -> int:
        return self.memo.itemsize // np.dtype(float).itemsize

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return tuple(name for name in self.state if "/series/" in name)

    def migrate(self, version: int, pending: Rows) -> np.ndarray:
        from tsfm_calib.correctors.auto.migration import convert

        self.state, memo = convert(self, version, pending)
        return memo

    def take_past(self, series: np.ndarray, ds: np.ndarray, y: np.ndarray) -> None:
        recent = np.flatnonzero(np.searchsorted(series, series, side="right") - np.arange(len(y)) <= LONGEST_PAST)
        nothing = NO_QUERIES._replace(shape=(len(self.ids),))
        with np.errstate(all="ignore"):
            for part in np.split(recent, range(BLOCK, len(recent), BLOCK)):
                outcomes = Stream(self.state, "outcomes/series/", Events(part, series[part].astype(int), nothing.shape))
                recall_past(outcomes, ds[part], y[part], nothing, ds[:0], self.dated)

    def describe(self) -> list[str]:
        sentences = []
        subjects = "centre", "width", "chance of the lowest value"
        for regression, subject in zip(self.stages.regressions, subjects, strict=True):
            influence = regression.influence(self.state)
            total = sum(influence.values())
            shares = [
                f"{INPUTS.get(kind, kind.removeprefix(COVARIATE))} {share / total:.0%}"
                for kind, share in sorted(influence.items(), key=lambda pair: -pair[1])
                if total > 0 and (share > LEAST_SHOWN * total or kind not in INPUTS)
            ]
            if shares:
                sentences.append(f"What moved auto's {subject}: {', '.join(shares)}.")
        return sentences

    def run(self, schedule: EventSchedule) -> None:
        check_count(self.exogenous)
        drop_expired(self.state, schedule.rows.memo.view(self.memo)["example"])
        timeline = Timeline(schedule)
        learned = grown(self.state, "trees/pool/rows", 1)
        next_fit = grown(self.state, "trees/pool/next_fit", 1, fill=self.stages.location.boosting.first)
        learned_by_tick = learned + np.searchsorted(timeline.learn, timeline.ticks)
        start = 0
        with np.errstate(all="ignore"):  # NaN stands for what is unknown
            while start < timeline.end:
                due = timeline.ticks[np.searchsorted(learned_by_tick, next_fit[0]) :][:1]  # a block ends there
                if len(due) and due[0] == start:
                    next_fit[0] = learned[0] + self._fit_trees(learned[0])
                    continue
                end = min([timeline.block_end(start), *due])
                block = Block(self, schedule, timeline, start, end, self.memo)
                self.stages.correct(block, self.steering)
                learned += len(block.learned)
                start = end

    def _independent_outcomes(self) -> float:
        return self.stages.experts.evidence(self.state)

    def _fit_trees(self, rows: float) -> float:
        """Returns how many more rows to wait for."""
        helped = [regression.fit_trees(self.state) for regression in self.stages.regressions]
        targets = self.state["location/pool/targets"].item()
        return self.stages.location.boosting.wait(rows, targets, any(helped))
