"""Tables out. The suffix picks the format, and the file appears whole or not at all."""

import gzip
import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsfm_calib.core.levels import DIGITS, quantile_columns
from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.io.formats import parquet
from tsfm_calib.io.formats.cells import escaped
from tsfm_calib.io.formats.excel import write_workbook
from tsfm_calib.io.formats.frames import like_input
from tsfm_calib.runtime.atomic import check_files, check_writable, replacing

SEPARATORS = {".csv": ",", ".tsv": "\t", ".csv.gz": ",", ".tsv.gz": "\t"}
SUFFIXES = [*SEPARATORS, ".parquet", ".pq", ".xlsx"]
NAMINGS = ("quantile", "nixtla", "input")
BATCH_ROWS = 100_000


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """The files that a verb writes. One that could not or must not be written is refused before any work is spent."""

    out: str | os.PathLike[str] | None = None
    naming: str = "quantile"
    report: str | os.PathLike[str] | None = None
    state: str | os.PathLike[str] | None = None
    plot: str | os.PathLike[str] | None = None
    source: Any = None  # the input, which none of them may replace

    def __post_init__(self) -> None:
        check_files(self.source, out=self.out, state=self.state, report=self.report, plot=self.plot)
        keywords: dict[Path, str] = {}
        for keyword, path in (("out", self.out), ("state", self.state), ("report", self.report)):
            if path is not None and (other := keywords.setdefault(Path(path).resolve(), keyword)) != keyword:
                raise InputError(
                    f"{Option(other)} and {Option(keyword)} both name {path}: give each a file of its own."
                )
        if self.naming not in NAMINGS:
            raise InputError(f"{Option('naming').name} is {self.naming!r}: choose one of {', '.join(NAMINGS)}.")
        if self.out is not None:
            check_out(self.out)
        if self.report is not None:
            check_report(self.report)
        if self.state is not None:
            check_writable(self.state)

    def write(self, frame: pd.DataFrame) -> None:
        """Write `frame` to `out`, if that was given."""
        if self.out is not None:
            write_table(frame, self.out, naming=self.naming)

    def returned(self, frame: pd.DataFrame, source: Any) -> Any:
        """`frame` as a verb returns it: a frame of the kind of `source`, with the naming if no file has that."""
        return like_input(frame if self.out is not None else _named(frame, self.naming), source)


def check_report(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot take the report. Asking for the suffix keeps a slip from replacing a data file."""
    check_writable(path)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, but would go to {path}: give a name that ends in .html.")


def check_out(path: str | os.PathLike[str]) -> None:
    """Refuse an output that `write_table` would refuse, before any work is spent on it."""
    if parquet.is_folder(path):
        parquet.check_replaceable(path)
    else:
        check_writable(path)
        _suffix(path)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str], *, naming: str = "quantile") -> None:
    """Write the columns of `frame`, without its index."""
    check_out(path)
    if parquet.is_folder(path):
        with parquet.replacing_folder(path) as folder:
            write_table(frame, parquet.part(folder, 0), naming=naming)
    elif _suffix(path) == ".xlsx":
        with replacing(path) as scratch:
            write_workbook(_named(frame, naming), scratch)
    else:
        write_tables([to_arrow(frame, naming)], path)


def write_tables(tables: Iterable[pa.Table], path: str | os.PathLike[str]) -> None:
    """Write tables of one schema as one file, holding one at a time."""
    suffix = _suffix(path)
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            write_workbook(pa.concat_tables(tables).to_pandas(), scratch)
        elif suffix in SEPARATORS:
            with scratch.open("wb") as file, _packed(file, suffix) as stream:
                for number, table in enumerate(tables):
                    _write_text(table, stream, SEPARATORS[suffix], headed=number == 0)
        else:
            _write_parquet(tables, scratch)


def to_arrow(frame: pd.DataFrame, naming: str = "quantile") -> pa.Table:
    return pa.table({str(name): _arrow_column(column) for name, column in _named(frame, naming).items()})


def _suffix(path: str | os.PathLike[str]) -> str:
    name = Path(path).name.lower()
    if (suffix := next((suffix for suffix in SUFFIXES if name.endswith(suffix)), None)) is None:
        raise InputError(
            f"Cannot tell the format of {path} from its suffix. End it in one of {abbreviate(SUFFIXES, 9)}."
        )
    return suffix


def _packed(file: BufferedIOBase, suffix: str) -> BufferedIOBase:
    # With no name or time in it, the same table packs to the same bytes.
    return gzip.GzipFile("", "wb", 4, file, mtime=0) if suffix.endswith(".gz") else file


def _named(frame: pd.DataFrame, naming: str) -> pd.DataFrame:
    """Nixtla calls the point `<model>`, and the quantiles `<model>-lo-80`, `<model>-median` and `<model>-hi-80`."""
    if naming != "nixtla":
        return frame
    named = "model" in frame and frame["model"].nunique() == 1 and str(frame["model"].iloc[0]) not in frame
    model = str(frame["model"].iloc[0]) if named else "forecast"
    renamed = {"point": model} if "point" in frame else {}
    renamed |= {name: nixtla_name(model, level) for level, name in quantile_columns(frame.columns).items()}
    if clash := set(renamed.values()) & set(frame.columns):
        raise InputError(
            f"{Option('naming', 'nixtla')} needs the name {abbreviate(clash)}, which a column has already. Rename that."
        )
    return frame.drop(columns=["model"] if named else []).rename(columns=renamed)


def nixtla_name(model: str, level: float) -> str:
    coverage = f"{round(abs(200 * level - 100), DIGITS):.10g}"
    return f"{model}-median" if level == 0.5 else f"{model}-{'lo' if level < 0.5 else 'hi'}-{coverage}"


def _arrow_column(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":  # several times as fast as Arrow's own search
        values = column.to_numpy()
        return pa.array(values, mask=empty if (empty := np.isnan(values)).any() else None)
    try:
        return pa.array(column.astype("string") if isinstance(column.dtype, pd.PeriodDtype) else column)
    except (pa.ArrowException, OverflowError):  # values of mixed types
        return pa.array(column.astype("string"))


def _write_parquet(tables: Iterable[pa.Table], path: Path) -> None:
    with ExitStack() as stack:
        writer = None
        for table in tables:
            if writer is None:
                repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
                writer = stack.enter_context(pq.ParquetWriter(path, table.schema, use_dictionary=repeating))
            writer.write_table(table)


def _write_text(table: pa.Table, stream: BufferedIOBase, separator: str, headed: bool) -> None:
    if headed:
        header = _quoted(pa.array(table.column_names, pa.string()), separator)
        stream.write((separator.join(header.to_pylist()) + "\n").encode())
    columns = [_spelled_times(column) if pa.types.is_timestamp(column.type) else column for column in table.columns]
    for batch in pa.table(columns, table.column_names).to_batches(BATCH_ROWS):
        cells = [_cells(column, separator).fill_null("") for column in batch.columns]
        lines = pc.binary_join_element_wise(*cells, separator)
        stream.write("".join(f"{line}\n" for line in lines.to_pylist()).encode())


def _spelled_times(column: pa.ChunkedArray) -> pa.Array:
    """As pandas spells them: days alone if all are at midnight."""
    distinct = pc.unique(column).drop_null()
    texts = pa.array(distinct.to_pandas().astype(str).tolist(), pa.string())
    return pa.DictionaryArray.from_arrays(pc.index_in(column, distinct).combine_chunks(), texts)


def _cells(column: pa.Array, separator: str) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _cells(column.dictionary_decode(), separator)
    if pa.types.is_boolean(kind):
        return pc.if_else(column, "True", "False")
    if pa.types.is_floating(kind):  # as 64 bits, since that is how they are read back
        return column.cast(pa.float64()).cast(pa.string())
    if pa.types.is_integer(kind):
        return column.cast(pa.string())
    if kind not in (pa.string(), pa.large_string()):
        column = pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
    return _quoted(column.cast(pa.string()), separator)


def _quoted(texts: pa.Array, separator: str) -> pa.Array:
    coded = texts.dictionary_encode()
    safe = escaped(coded.dictionary)
    # Another locale's spreadsheet splits at semicolons, and would run what follows one.
    needs_quotes = pc.match_substring_regex(safe, f'[{separator},;|\t"\r\n]|^#')
    wrapped = pc.binary_join_element_wise('"', pc.replace_substring(safe, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, wrapped, safe).take(coded.indices)
