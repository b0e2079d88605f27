"""Covariates that came as text: numbers with a few words among them, or categories."""

import pandas as pd

from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import abbreviate, note
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.numbers import is_missing, is_numeric, looks_like_number, named_codes, numbers
from tsfm_calib.io.table import Table, as_text, text_array

# As `names.plain` spells them.
PLACEHOLDERS = {"tbd", "tba", "tbc", "pending", "unknown", "nd", "nodata", "notavailable", "error", "x", "xx", "xxx"}
FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
FEW_NUMBERS = 5  # so many distinct ones beside a word are categories, as the holidays 0, a and b are


def typed_covariate(table: Table, name: str) -> pd.Series:
    """A covariate of a series table: numbers, or text if it holds categories."""
    column = table.frame[name]
    if column.dtype.kind != "O":
        return column if column.dtype.kind in "iub" else numbers(table, name)
    flags = column.astype("string").str.lower().map(FLAGS)
    if flags.count() == column.count():
        return flags.astype(float)
    if all(str(text).lower() in names.MISSING for text in column.dropna().unique()):
        return numbers(table, name)
    if is_numeric(column):
        words = _unnamed(table, words_in(column))
        if not words or _are_stray(words, column):
            return numbers_among_words(table, name)
        note(f"{name} in {table.name} has {abbreviate(map(repr, words))} among few numbers, so it holds categories.")
    return pd.Series(text_array(as_text(column)), column.index)


def hides_numbers(column: pd.Series) -> bool:
    """Whether a column is text only for a few words among its numbers, or for their units, as in $4.99."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not is_numeric(column):
        return False
    if words := words_in(column):
        return _are_stray(words, column)
    return len(_unparsed(column)) > FEW_NUMBERS


def numbers_among_words(table: Table, name: str) -> pd.Series:
    """A column as floats. Its words count as missing, with a note."""
    column = table.frame[name]
    words = _unnamed(table, words_in(column))
    is_word = column.astype(str).isin(words).to_numpy()
    if is_word.any():
        note(
            f"{table.cell(name, int(is_word.argmax()))} among numbers. It counts as missing, in all "
            f"{counted(is_word.sum(), 'cell')} with no number. If the numbers are categories, put a letter before each."
        )
    return numbers(table.holding(table.frame[[name]].assign(**{name: column.mask(is_word)})) if words else table, name)


def words_in(column: pd.Series) -> list[str]:
    """The distinct cells that are no numbers."""
    return [text for text in _unparsed(column) if not looks_like_number(text)]


def is_placeholder(text: str) -> bool:
    return not text.strip() or is_missing(text) or names.plain(text) in PLACEHOLDERS


def _unparsed(column: pd.Series) -> list[str]:
    distinct = pd.Series(column.dropna().unique(), dtype=object)
    return distinct[pd.to_numeric(distinct, errors="coerce").isna()].map(str).tolist()


def _unnamed(table: Table, words: list[str]) -> list[str]:
    """The words that are not known to stand for no value."""
    named = {code.lower() for code in named_codes(table)}
    return [word for word in words if not is_missing(word) and word.lower() not in named]


def _are_stray(words: list[str], column: pd.Series) -> bool:
    return all(map(is_placeholder, words)) or column.nunique() - len(words) > max(FEW_NUMBERS, 2 * len(words))
