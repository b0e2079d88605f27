"""Converts what earlier revisions of `auto` have learned, one revision at a time. Only `Auto.migrate` imports this."""

import numpy as np

from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.migration.from_1 import from_revision_1
from tsfm_calib.correctors.auto.migration.from_2 import from_revision_2
from tsfm_calib.correctors.base import Rows


def convert(auto: Auto, revision: int, pending: Rows) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Today's state, and today's memo of the `pending` rows, from those that `auto` has of an older `revision`."""
    state = auto.state
    memo = pending.memo
    with np.errstate(all="ignore"):  # NaN stands for what is unknown
        if revision < 2:
            state, memo = from_revision_1(state, pending)
        return from_revision_2(auto, state, pending._replace(memo=memo))
