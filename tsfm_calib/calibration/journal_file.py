"""The `.prev` file: the journals that lead to a state, and to the state before its last update.

It is written before the state, and so serves whichever of the two a kill leaves in place. It is a zip archive, whose
parts are read only when they are needed and else copied as they are. Reading one runs no code.

index.json   the journals, by the names of their states; and the `Undo` of the last update
extent       what that update brought
<SHA-256>    a part of the journals, laid out as a state file is. A table within one is the bytes of a Parquet file
"""

import io
import json
import shutil
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tsfm_calib.calibration.journal import Chapter, Contents, Filed, Journal, JournalEntry
from tsfm_calib.calibration.published import Published
from tsfm_calib.calibration.received import Received
from tsfm_calib.calibration.reruns import SPANS, Extent, Undo
from tsfm_calib.calibration.state import (
    Arrays,
    Header,
    archived,
    load_engine,
    pack,
    restored,
    unarchived,
)
from tsfm_calib.core.messages import InputError
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.io.writing import to_arrow
from tsfm_calib.runtime.atomic import replacing
from tsfm_calib.runtime.memory import return_freed_memory

INDEX = "index.json"
EXTENT = "extent"
UNREADABLE = OSError, KeyError, ValueError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile

Part = TypeVar("Part")
Archive = tuple[Header, Arrays]


def journal_path(state: Path) -> Path:
    return state.with_name(f"{state.name}.prev")


def packed_up(
    state: Path, undo: Undo | None, journal: Journal, corrector: Corrector, *, folder: Path | None = None
) -> tuple[Undo | None, Journal]:
    """The same, with every part as the bytes that are written. They take less memory, and are made only once.

    Given a `folder`, they wait there.
    """
    path = journal_path(state)
    done: dict[int, Filed] = {}  # the two journals share most parts

    def filed(part: Any, packed: Callable[[Any], Archive], unpacked: Callable[[Header, Arrays], Part]) -> Filed[Part]:
        if not isinstance(part, Filed) and id(part) not in done:
            return_freed_memory()
            pieces = archived(*packed(part), compress=True)
            name = pieces[-1].hex()  # its checksum
            read = _put_aside(pieces, folder and folder / name)
            done[id(part)] = Filed(name, read, partial(_decoded, path, unpacked))
        return done.get(id(part), part)

    def chapter(one: Chapter) -> Chapter:
        return Chapter(
            filed(one.start, pack, partial(restored, path, corrector=corrector)),
            tuple(e._replace(contents=filed(e.contents, _packed_contents, _unpacked_contents)) for e in one.entries),
        )

    if undo is not None:
        received = filed(undo.received, _packed_received, _unpacked_received)
        undo = undo._replace(journal=Journal(tuple(map(chapter, undo.journal.chapters))), received=received)
    return undo, Journal(tuple(map(chapter, journal.chapters)))


def write_journals(state: Path, names: tuple[str, str], undo: Undo | None, journal: Journal) -> None:
    """Write what is `packed_up`. `names` are those of the states before and after the last update."""
    with replacing(journal_path(state)) as scratch, zipfile.ZipFile(scratch, "w") as archive:

        def written(part: Any) -> str:
            with suppress(InputError):  # a part that is lost is missed by whoever needs it
                if part.name not in archive.namelist():
                    archive.writestr(zipfile.ZipInfo(part.name), part.read())
            return part.name

        def listed(one: Journal) -> list[Header]:
            return [
                {"start": written(start), "entries": [[written(contents), *rest] for contents, *rest in entries]}
                for start, entries in one.chapters
            ]

        index: Header = {"journals": {names[1]: listed(journal)}}
        if undo is not None:
            index["journals"][names[0]] = listed(undo.journal)
            index["undo"] = {"name": names[0], "received": written(undo.received)}
            if undo.extent is not None:
                archive.writestr(
                    zipfile.ZipInfo(EXTENT), b"".join(archived(*_packed_extent(undo.extent), compress=True))
                )
        archive.writestr(zipfile.ZipInfo(INDEX), json.dumps(index))
        if state.exists():
            shutil.copymode(state, scratch)


def read_journals(
    state: Path, names: tuple[str, str], corrector: Corrector, *, data: bytes | None = None
) -> tuple[Undo | None, Journal]:
    """What `write_journals` was given, as far as the file, or its `data`, serves the state with these `names`."""
    path = journal_path(state)
    read = partial(_read_part, path, data)

    def filed(name: str, unpacked: Callable[[Header, Arrays], Part]) -> Filed[Part]:
        return Filed(name, partial(read, name), partial(_decoded, path, unpacked))

    def journal(name: str) -> Journal:
        return Journal(
            tuple(
                Chapter(
                    start=filed(chapter["start"], partial(restored, path, corrector=corrector)),
                    entries=tuple(
                        JournalEntry(filed(part, _unpacked_contents), *rest) for part, *rest in chapter["entries"]
                    ),
                )
                for chapter in index["journals"].get(name, [])
            )
        )

    try:
        if data is None and not zipfile.is_zipfile(path):  # earlier releases kept a state here
            stored = load_engine(path, corrector)
            is_before = stored.lineage[1] == names[0]
            return Undo(Journal((Chapter(stored.engine),)), stored.received) if is_before else None, Journal()
        index = json.loads(read(INDEX))
    except InputError:  # the state goes on without
        return None, Journal()
    if index.get("undo", {}).get("name") != names[0]:
        return None, journal(names[1])
    extent: Extent | None = None
    with suppress(InputError):
        extent = _decoded(path, _unpacked_extent, read(EXTENT))
    return Undo(journal(names[0]), filed(index["undo"]["received"], _unpacked_received), extent), journal(names[1])


def _put_aside(pieces: list[bytes], path: Path | None) -> Callable[[], bytes]:
    """What gives them back as one. They stay in memory if there is no `path`, or no room there."""
    if path is not None:
        with suppress(OSError):
            with path.open("wb") as file:
                file.writelines(pieces)
            return path.read_bytes
    return partial(bytes, b"".join(pieces))


def _read_part(path: Path, data: bytes | None, name: str) -> bytes:
    try:
        with zipfile.ZipFile(path if data is None else io.BytesIO(data)) as archive:
            return archive.read(name)
    except UNREADABLE as error:
        raise InputError(f"Cannot read {path}: {error}.") from None


def _decoded(path: Path, unpacked: Callable[[Header, Arrays], Part], data: bytes) -> Part:
    return unpacked(*unarchived(io.BytesIO(data), path))


def _packed_received(received: Received) -> Archive:
    return {"ids": received.ids}, received.to_arrays()


def _unpacked_received(header: Header, arrays: Arrays) -> Received:
    return Received.from_arrays(header["ids"], arrays)


def _packed_extent(extent: Extent) -> Archive:
    tables = extent._asdict()
    ids = {name: table.index.tolist() for name, table in tables.items()}
    return ids, {name: table.to_numpy(np.int64) for name, table in tables.items()}


def _unpacked_extent(header: Header, arrays: Arrays) -> Extent:
    return Extent(
        forecasts=pd.DataFrame(arrays["forecasts"], pd.Index(header["forecasts"], object), list(SPANS)),
        outcomes=pd.Series(arrays["outcomes"], pd.Index(header["outcomes"], object)),
    )


def _packed_contents(contents: Contents) -> Archive:
    arrays = {f"log {number}": _as_bytes(log.frame) for number, log in enumerate(contents.logs.values())}
    if contents.actuals is not None:
        arrays["actuals"] = _as_bytes(contents.actuals.frame)
    for number, track in enumerate(contents.published.values()):
        arrays |= {f"published {number}/{name}": values for name, values in track._asdict().items()}
    roles = {name: [log.weights, log.expert_weights] for name, log in contents.logs.items()}
    return {"logs": roles, "published": list(contents.published)}, arrays


def _unpacked_contents(header: Header, arrays: Arrays) -> Contents:
    return Contents(
        logs={
            name: ForecastLog(_as_frame(arrays[f"log {number}"]), *map(tuple, roles))
            for number, (name, roles) in enumerate(header["logs"].items())
        },
        actuals=SeriesTable(_as_frame(arrays["actuals"])) if "actuals" in arrays else None,
        published={
            name: Published(*(arrays[f"published {number}/{field}"] for field in Published._fields))
            for number, name in enumerate(header["published"])
        },
    )


def _as_bytes(frame: pd.DataFrame) -> np.ndarray:
    table = to_arrow(frame)
    floats = [field.name for field in table.schema if field.type in (pa.float32(), pa.float64())]
    others = [name for name in table.column_names if name not in floats]
    pq.write_table(
        table, sink := pa.BufferOutputStream(), use_dictionary=others, use_byte_stream_split=floats, compression="zstd"
    )
    return np.frombuffer(sink.getvalue(), np.uint8)


def _as_frame(data: np.ndarray) -> pd.DataFrame:
    return pq.ParquetFile(pa.BufferReader(data.tobytes())).read(use_threads=False).to_pandas()
