"""Numbers, times and tables as text. The command's help imports this, so it must not wait for numpy or pandas."""

import math
from collections.abc import Sequence
from typing import Any

from tsfm_calib.core.messages import printable

NONE = "-"


def percent(share: float, digits: int = 1) -> str:
    return NONE if math.isnan(share) else f"{share:.{digits}%}"


def fixed(value: float) -> str:
    return NONE if math.isnan(value) else f"{value:z.3f}"


def number(value: float) -> str:
    """A value in the data's units, to four digits."""
    return NONE if math.isnan(value) else f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def probability(value: float) -> str:
    return "<0.001" if value < 0.001 else fixed(value)


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 or noun.endswith('s') else 's'}"


def moment(time: Any) -> str:
    """A time, with no more of the clock than it needs."""
    import pandas as pd

    if not isinstance(time, pd.Timestamp):
        return NONE if pd.isna(time) else str(time)
    return time.strftime("%Y-%m-%d %H:%M:%S").removesuffix(":00").removesuffix(" 00:00")


def aligned(rows: Sequence[Sequence[str]], words: int | None = None) -> str:
    """Rows of cells as lines of columns. The first `words` columns, by default all, are set left and the rest right."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if words is None or k < words else str.rjust for k in range(len(widths))]
    lines = ("  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in cells)
    return "\n".join(line.rstrip() for line in lines)
