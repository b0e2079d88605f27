"""The default corrector. docs/methods/auto.md describes the method and its guarantee."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tsfm_calib.correctors.auto.constants import LevelConstants, Scratch
from tsfm_calib.correctors.auto.features import close_target
from tsfm_calib.correctors.auto.issuing import issue_series
from tsfm_calib.correctors.auto.learning import learn_outcome, review
from tsfm_calib.correctors.auto.memory import EXPERTS, MEMO, AutoState, as_records
from tsfm_calib.correctors.auto.regression import refit
from tsfm_calib.correctors.auto.tuning import Tuning
from tsfm_calib.correctors.base import Corrector, EventSchedule
from tsfm_calib.jit import noalloc_kernel
from tsfm_calib.messages import InputError


@dataclass
class Auto(Corrector):
    """Corrects location, scale and shape online, shares what it learns across steps and series, and tracks coverage.

    `steering` scales the answer to recent misses, which keeps rolling coverage steady. At 0 the proper scores are a
    little better, and each interval is nearer its nominal coverage, but runs of misses are no longer made up for.
    """

    steering: float = 1.0

    tuning: ClassVar[Tuning] = Tuning()

    def __post_init__(self) -> None:
        if not 0 <= self.steering <= 4:
            raise InputError(f"Option steering is {self.steering:g}: give a number from 0 to 4.")

    @property
    def explains(self) -> tuple[str, ...]:
        return "width_multiplier", "shift", *(f"weight_{name}" for name in EXPERTS)

    @property
    def memo_width(self) -> int:
        return MEMO.itemsize // 8

    def run(self, schedule: EventSchedule) -> None:
        tuning = self.tuning._replace(gain=self.steering * self.tuning.gain)
        constants, scratch = LevelConstants.of(self, tuning), Scratch.of(len(self.levels))
        _replay(schedule, as_records(schedule.rows.memo, MEMO), AutoState.of(self), constants, scratch, tuning)


@noalloc_kernel
def _replay(
    schedule: EventSchedule,
    memos: np.ndarray,
    memory: AutoState,
    constants: LevelConstants,
    scratch: Scratch,
    tuning: Tuning,
) -> None:
    rows, learn, issue = schedule.rows, schedule.learn, schedule.issue
    for t in range(len(schedule.ticks)):
        start, stop = schedule.ticks[t, 0], schedule.ticks[t, 1]
        for end in range(start + 1, stop + 1):
            first = learn[start]
            if end == stop or rows.ds[learn[end]] != rows.ds[first] or rows.series[learn[end]] != rows.series[first]:
                learn_outcome(rows, memos, learn[start:], end - start, memory, constants, scratch, tuning)
                start = end
        start, stop = schedule.ticks[t, 2], schedule.ticks[t, 3]
        if stop > start:
            close_target(memory.pool[0])
            refit(memory.bands, memory.pool[0].targets, scratch.system, tuning)
            for b in range(len(memory.bands)):
                review(memory.bands[b], tuning)
        for end in range(start + 1, stop + 1):
            if end == stop or rows.series[issue[end]] != rows.series[issue[start]]:
                issue_series(rows, memos, issue[start:], end - start, memory, constants, scratch, tuning)
                start = end
