"""The state file: an engine as a JSON header, arrays and a checksum. Reading one runs no code.

line 1    tsfm-calib state <format version>
line 2    the header, as JSON; its key "arrays" lists [name, dtype, shape] in the order of their bytes
then      each array's bytes, little-endian, in C order
last      the SHA-256 of all that came before, 32 bytes

From version 2, an entry of "arrays" may have a fourth item: the size of a Zstandard frame that takes the place of the
array's bytes. That holds the first byte of every element, then the second, and so on, which compresses better.

From version 3, the header has the `Corrector.revision` that wrote the corrector's arrays, and so has the mixer's. The
format's version says how the file is laid out, and nothing about those arrays. A mixer whose header says so is
stored `differenced`.
"""

import dataclasses
import hashlib
import json
import math
import os
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from tsfm_calib.auditing.record import LiveRecord
from tsfm_calib.calibration.differencing import differenced
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.figures import Figure
from tsfm_calib.calibration.figures.ledger import Ledger
from tsfm_calib.calibration.figures.terms import kind_of
from tsfm_calib.calibration.history import Activity
from tsfm_calib.calibration.mixture import Mixture
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.published import Published
from tsfm_calib.calibration.received import Received
from tsfm_calib.calibration.schedule import NEVER
from tsfm_calib.calibration.settings import LogLayout, Settings, output_levels
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.correctors import METHODS, Method, make_corrector, method_name
from tsfm_calib.correctors.base import Corrector, Rows
from tsfm_calib.runtime.atomic import replacing
from tsfm_calib.runtime.memory import return_freed_memory

MAGIC = b"tsfm-calib state "
VERSION = 3
CHECKSUM_SIZE = 32
MOST_UNCOMPRESSED = 2**23  # bytes of all arrays. A smaller state is left as it is, and so keeps one size

MIXER = "mixer/"  # begins the names of the arrays of the engine that combines models
FIGURE = "figure {}/"  # likewise, of each figure by its number
RECEIVED = "panel/received/"  # likewise, of the outcomes as they were last sent

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


class Stored(NamedTuple):
    """All that a state file holds."""

    engine: Engine
    lineage: list[str]
    received: Received
    source: str | None = None  # a digest of the series from which `forecast` made the last update


def write_archive(path: Path, header: Header, arrays: Arrays) -> None:
    compress = sum(np.asarray(values).nbytes for values in arrays.values()) > MOST_UNCOMPRESSED
    if compress:
        return_freed_memory()
    parts = archived(header, arrays, compress=compress)
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.writelines(parts)


def archived(header: Header, arrays: Arrays, *, compress: bool) -> list[Any]:
    """The bytes of a state file, in parts."""
    listing = list[list]()
    contents = list[Any]()
    for name, given in arrays.items():
        if (values := np.asarray(given)).dtype.kind not in "biuf":
            raise InputError(f"Cannot save {name}: a corrector's state may hold only arrays of numbers.")
        values = values.astype(values.dtype.newbyteorder("<"), copy=False)
        listing.append([name, values.dtype.str, values.shape])
        contents.append(values.ravel().view(np.uint8))
        if compress and values.size:
            planes = contents[-1].reshape(-1, values.itemsize).T.ravel()
            contents[-1] = pa.Codec("zstd", 1).compress(planes, asbytes=True)
            listing[-1].append(len(contents[-1]))
    head = b"%b%d\n%b\n" % (MAGIC, VERSION, json.dumps(header | {"arrays": listing}).encode())
    checksum = hashlib.sha256(head)
    for data in contents:
        checksum.update(data)
    return [head, *contents, checksum.digest()]


def read_archive(path: Path) -> tuple[Header, Arrays]:
    """The header has the format's version under the key "version"."""
    try:
        with path.open("rb") as file:
            return unarchived(file, path)
    except OSError as error:
        raise InputError(f"Cannot read the state {path}: {error.strerror}. Check the path.") from None


def unarchived(file: BinaryIO, path: Path) -> tuple[Header, Arrays]:
    """`read_archive`, of bytes that come from `path`."""
    hint = "It is left as it is. Restore a copy, or name a new file and replay the log."
    first_line = file.readline(64)
    if not first_line.startswith(MAGIC):
        raise InputError(f"{path} is not a tsfm-calib state, or its start is damaged. {hint}")
    rest = file.read()
    version = first_line.removeprefix(MAGIC).strip()
    if version.isdigit() and int(version) > VERSION:
        raise InputError(f"{path} has format version {int(version)}, newer than this release. Upgrade tsfm-calib.")
    body = memoryview(rest)[:-CHECKSUM_SIZE]
    checksum = hashlib.sha256(first_line)
    checksum.update(body)
    if checksum.digest() != rest[-CHECKSUM_SIZE:]:
        raise InputError(f"The state {path} is cut short or damaged: its checksum does not match. {hint}")
    try:
        offset = rest.index(b"\n") + 1
        header = json.loads(rest[:offset]) | {"version": int(version)}
        arrays = {}
        for name, dtype, shape, *compressed in header.pop("arrays"):
            width = np.dtype(dtype).itemsize
            size = math.prod(shape) * width
            data = np.frombuffer(body, np.uint8, compressed[0] if compressed else size, offset)
            offset += len(data)
            if compressed:
                data = np.frombuffer(pa.decompress(data, size, "zstd"), np.uint8).reshape(width, -1).T
            arrays[name] = data.flatten().view(dtype).reshape(shape)
    except (ValueError, TypeError, KeyError, OSError) as error:
        raise InputError(f"The state {path} is malformed ({error}). {hint}") from None
    return header, arrays


OBJECT = "object: "  # marks an option, such as a regressor, that is named in the file but not stored

# Stored key: attribute. The keys belong to the format, and stay when an attribute is renamed.
SETTINGS_KEYS = {
    "feedback": "feedback",
    "asked": "asked",
    "lower": "lower",
    "upper": "upper",
    "floor": "floor",
    "seed": "seed",
    "model": "model",
    "covariates": "covariates",
    "holidays": "holidays",
    "settle": "settle",
    "habit": "habit",
    "logged_model": "logged_model",
    "new_levels": "new_levels",
}
LAYOUT_KEYS = {
    "given": "given",
    "levels": "levels",
    "dated": "dated",
    "time_zone": "time_zone",
    "integer_ids": "integer_ids",
    "categorical": "categorical",
    "filled": "filled",
}
POOL_KEYS = {"admitted": "admitted", "inherited_until": "inherited_until", "confirmed_until": "confirmed_until"}
ROW_KEYS = {
    "series": "series",
    "step": "step",
    "delay": "delay",
    "cutoff": "cutoff",
    "ds": "ds",
    "point": "point",
    "scale": "scale",
    "quantiles": "quantiles",
    "lower": "lower",
    "upper": "upper",
    "features": "features",
    "memo": "memo",
    "issued": "issued",
    "calibrated": "calibrated",
    "y": "y",
}


def save_engine(path: Path, stored: Stored) -> None:
    header, arrays = pack(stored.engine)
    header |= {"lineage": stored.lineage, "received": stored.received.ids, "source": stored.source}
    write_archive(path, header, arrays | {RECEIVED + name: one for name, one in stored.received.to_arrays().items()})


def load_engine(path: Path, method: Method | None = None, named: Collection[str] | None = None) -> Stored:
    """The engine in a state file, and what is stored with it.

    `method` is checked against the file's, and is needed for what a name and options cannot give. If only some of its
    options were `named` by the user, the others may have their former defaults.
    """
    header, arrays = read_archive(path)
    engine = restored(path, header, arrays, _corrector(path, header, method, named))
    received = (
        Received.from_arrays(header["received"], _under(RECEIVED, arrays)) if "received" in header else Received()
    )
    return Stored(engine, header["lineage"], received, header.get("source"))


def restored(path: Path, header: Header, arrays: Arrays, corrector: Corrector) -> Engine:
    """`unpack`, with all that was learned brought up to date."""
    engine = unpack(header, arrays, corrector)
    unnumbered: int = header["version"]  # formats 1 and 2 store no revision: their own number served as that
    _migrate(path, engine, header.get("revision", unnumbered))
    if engine.mixer:
        _migrate(path, engine.mixer, header["mixer"].get("revision", unnumbered))
    for name, stored in header.get("figures", {}).items():
        _migrate(path, engine.figures[name].engine, stored["revision"])
    return engine


def _migrate(path: Path, engine: Engine, revision: int) -> None:
    """Have the corrector convert what an earlier `revision` of it has learned."""
    own = engine.corrector.revision
    if revision > own:
        raise InputError(
            f"The state {path} was made with revision {revision} of the method {method_name(engine.corrector)}, and "
            f"revision {own} is installed. Upgrade the package that provides it, or name a new state file."
        )
    if revision < own:
        for pool in engine.pools:
            pool.pending = pool.pending._replace(memo=pool.corrector.migrate(revision, pool.pending))


def load_records(path: Path) -> tuple[Engine, str]:
    """An engine that can only be assessed, whatever corrector made the state, and the name of that."""
    header, arrays = read_archive(path)
    return unpack(header, arrays, Corrector()), header["method"]


def saved_model(path: str | os.PathLike[str] | None) -> str | None:
    """The labels of the models that made a state, from its header alone. What is wrong with a file is said later."""
    return saved_setting(path, "model")


def saved_setting(path: str | os.PathLike[str] | None, key: str) -> Any:
    """Likewise, any of its `SETTINGS_KEYS`."""
    if path is None or not Path(path).is_file():
        return None
    with suppress(OSError, ValueError, LookupError, TypeError), Path(path).open("rb") as file:
        if file.readline(64).startswith(MAGIC):
            return json.loads(file.readline())["settings"][key]
    return None


def pack(engine: Engine) -> tuple[Header, Arrays]:
    header: Header = {
        "method": method_name(engine.corrector),
        "revision": engine.corrector.revision,
        "options": _options(engine.corrector),
        "settings": _plain(_stored(engine.settings, SETTINGS_KEYS)),
        "layout": engine.layout and _stored(engine.layout, LAYOUT_KEYS),
        "pools": [
            {"ids": pool.ids, "left": _left(pool), "steps": pool.corrector.steps} | _plain(_stored(pool, POOL_KEYS))
            for pool in engine.pools
        ],
        "active_days": engine.activity.total,
    }
    arrays = {"panel/activity/days": engine.activity.days}
    for number, pool in enumerate(engine.pools):
        pending = _stored(pool.pending, ROW_KEYS) | {"waiting": pool.waiting}
        parts = {"corrector": pool.corrector.state, "memory": pool.memory, "pending": pending}
        parts["published"] = pool.published._asdict() if len(pool.published.key) else {}
        for part, named in (parts | {"record": pool.record.to_arrays() if pool.record else {}}).items():
            arrays |= {f"{number}/{part}/{name}": values for name, values in named.items()}
    if engine.mixer:
        stored, own = pack(differenced(engine.mixer, engine.pools))
        header["mixer"] = stored | {"differenced": True}
        arrays |= {MIXER + key: values for key, values in own.items()}
    for number, (name, figure) in enumerate(engine.figures.items()):
        stored, own = pack(figure.engine)
        stored["ledger"], of_ledger = figure.ledger.packed()
        header.setdefault("figures", {})[name] = stored
        arrays |= {FIGURE.format(number) + key: values for key, values in (own | of_ledger).items()}
    return header, arrays


def unpack(header: Header, arrays: Arrays, corrector: Corrector) -> Engine:
    """The inverse of `pack`, for a header of any version. What the corrector has learned stays as it was stored."""
    parts = defaultdict[tuple[str, str], Arrays](dict)
    for key, values in arrays.items():
        owner, part, name = key.split("/", 2)
        parts[owner, part][name] = values
    if header.get("version") == 1:
        header = _from_version_1(header, parts)
    settings = Settings(**_fields(header["settings"], SETTINGS_KEYS))
    layout = header["layout"] and LogLayout(**_fields(header["layout"], LAYOUT_KEYS))
    pools = []
    for number, entry in enumerate(header["pools"]):
        pool = Pool(corrector, settings, layout)
        pending = parts[str(number), "pending"]
        left = set(entry["left"])
        pool.corrector.ids = entry["ids"]
        pool.corrector.steps = entry["steps"]
        pool.corrector.state.update(parts[str(number), "corrector"])
        pool.memory = parts[str(number), "memory"]
        pool.waiting = pending.pop("waiting")
        pool.pending = Rows(**_fields(pending, ROW_KEYS))
        pool.members = {name: position for position, name in enumerate(pool.ids) if position not in left}
        if record := parts[str(number), "record"]:
            pool.record = LiveRecord.from_arrays(layout.levels, record)
        if published := parts[str(number), "published"]:
            pool.published = Published(**published)
        for key in POOL_KEYS.keys() & entry.keys():
            setattr(pool, POOL_KEYS[key], entry[key])
        pools.append(pool)
    day = (layout and layout.times.day) or 1
    activity = Activity(parts["panel", "activity"]["days"], header["active_days"], day)
    mixer = None
    if stored := header.get("mixer"):
        own = _under(MIXER, arrays)
        mixer = unpack(stored, own, Mixture(tuple(stored["options"]["models"]), stored["options"]["width"]))
        mixer = differenced(mixer, pools) if stored.get("differenced") else mixer
    figures = {}
    for number, (name, stored) in enumerate(header.get("figures", {}).items()):
        own = _under(FIGURE.format(number), arrays)
        ledger = Ledger.unpacked(kind_of(name), stored["ledger"], own)
        figures[name] = Figure(unpack(stored, own, make_corrector(stored["method"], stored["options"])), ledger)
    return Engine(corrector, settings, layout, tuple(pools), activity, mixer, figures)


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)}


def _from_version_1(header: Header, parts: dict[tuple[str, str], Arrays]) -> Header:
    """The header as version 2 has it. The arrays that version 1 lacks are added to `parts`."""
    pools = []
    for number, entry in enumerate(header["pools"]):
        left = [position for position, name in enumerate(entry["ids"]) if header["homes"][name] != number]
        pools.append(entry | {"left": left, "admitted": len(entry["ids"])})
        memory = parts[str(number), "memory"]
        pending = parts[str(number), "pending"]
        memory["last_target"] = np.maximum(memory["learned_until"], memory["cutoffs"].max(axis=1, initial=NEVER))
        np.maximum.at(memory["last_target"], pending["series"], pending["ds"])
    parts["panel", "activity"] = {"days": Activity().days}  # so every series' silence is counted from now on
    return header | {"settings": header["settings"] | {"covariates": None}, "pools": pools, "active_days": 0}


def _left(pool: Pool) -> list[int]:
    return [position for position, name in enumerate(pool.ids) if pool.members.get(name) != position]


def check_same_job(path: Path, saved: Engine, wanted: Settings) -> None:
    """Refuse to resume a state with other settings than it was made with."""
    if saved.settings.covariates is None and wanted.covariates:
        note(f"The state {path} predates correction by covariates, and goes on without. A new one would use them.")
        wanted = dataclasses.replace(wanted, covariates=None)
    _check_equal(path, _job(saved.settings, saved), _job(wanted, saved))


def _job(settings: Settings, saved: Engine) -> dict[Any, Any]:
    levels = output_levels(saved.layout.given, settings.asked) if saved.layout else settings.asked
    flags = {
        Option(name): getattr(settings, name) for name in ("feedback", "lower", "upper", "floor", "seed", "holidays")
    }
    covariates = abbreviate(sorted(settings.covariates or ()), 10**6) or None
    return {"the quantile levels": list(levels), "the model": settings.model, "the covariates": covariates} | flags


def _corrector(path: Path, header: Header, method: Method | None, named: Collection[str] | None) -> Corrector:
    name = header["method"]
    options = header["options"]
    if method is None and (
        name not in METHODS.names() or any(str(value).startswith(OBJECT) for value in options.values())
    ):
        raise InputError(f"The state {path} was made with your own {name}. Pass it again as method=.")
    _check_equal(path, {Option("method"): name}, {Option("method"): method_name(method or name)})
    kind = METHODS.find(name) if method is None or isinstance(method, str) else method
    former = _plain(kind.former_defaults)
    options = former | options
    if isinstance(method, Corrector):
        unnamed = {key for key in former if named is not None and key not in named and options[key] == former[key]}
        corrector = make_corrector(method, {key: kind.former_defaults[key] for key in unnamed})
    else:
        corrector = make_corrector(kind, options)
    _check_equal(path, options, _options(corrector), "the option ")
    return corrector


def _check_equal(path: Path, saved: dict[Any, Any], wanted: dict[Any, Any], prefix: str = "") -> None:
    for name, value in saved.items():
        if wanted.get(name) != value:
            raise InputError(
                f"The state {path} was made with {prefix}{_setting(name, value)}, not {wanted.get(name)}. "
                "Use the settings that made it, or name a new state file."
            )


def _setting(name: str | Option, value: Any) -> str:
    if isinstance(name, str):
        return f"{name} {value}"
    is_spelled_out = value is None or isinstance(value, bool)  # a flag alone would not show such a value
    return f"{name.name} {value}" if is_spelled_out else str(Option(name.keyword, value))


def _options(corrector: Corrector) -> dict[str, Any]:
    return _plain({field.name: getattr(corrector, field.name) for field in dataclasses.fields(corrector)})


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """`values` as they come back from JSON."""

    def encoded(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else OBJECT + type(value).__name__

    return json.loads(json.dumps(values, default=encoded))


def _stored(record: Any, keys: dict[str, str]) -> dict[str, Any]:
    return {key: getattr(record, attribute) for key, attribute in keys.items()}


def _fields(stored: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    return {keys[key]: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}
