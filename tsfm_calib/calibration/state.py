"""The state file: an engine as a JSON header, raw arrays and a checksum. Reading one runs no code.

line 1    tsfm-calib state <format version>
line 2    the header, as JSON; its key "arrays" lists [name, dtype, shape] in the order of their bytes
then      each array's bytes, little-endian, in C order
last      the SHA-256 of all that came before, 32 bytes
"""

import dataclasses
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from tsfm_calib.atomic import replacing
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.settings import LogLayout, Settings, output_levels
from tsfm_calib.correctors import METHODS, Method, make_corrector, method_name
from tsfm_calib.correctors.base import Corrector, Rows
from tsfm_calib.messages import InputError

MAGIC = b"tsfm-calib state "
VERSION = 1
CHECKSUM_SIZE = 32


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    arrays = {name: np.asarray(values) for name, values in arrays.items()}
    for name, values in arrays.items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"Cannot save {name}: a corrector's state may hold only arrays of numbers.")
        arrays[name] = values.astype(values.dtype.newbyteorder("<"), copy=False)
    listing = [[name, values.dtype.str, values.shape] for name, values in arrays.items()]
    head = b"%b%d\n%b\n" % (MAGIC, VERSION, json.dumps(header | {"arrays": listing}).encode())
    checksum = hashlib.sha256(head)
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(head)
        for values in arrays.values():
            data = values.tobytes()
            checksum.update(data)
            file.write(data)
        file.write(checksum.digest())


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    hint = "It is left as it is. Restore a copy, or name a new file and replay the log."
    try:
        with path.open("rb") as file:
            first_line = file.readline(64)
            if not first_line.startswith(MAGIC):
                raise InputError(f"{path} is not a tsfm-calib state, or its start is damaged. {hint}")
            rest = file.read()
    except OSError as error:
        raise InputError(f"Cannot read the state {path}: {error.strerror}. Check the path.") from None
    version = first_line.removeprefix(MAGIC).strip()
    if version.isdigit() and int(version) > VERSION:
        raise InputError(f"{path} has format version {int(version)}, newer than this release. Upgrade tsfm-calib.")
    body, checksum = memoryview(rest)[:-CHECKSUM_SIZE], hashlib.sha256(first_line)
    checksum.update(body)
    if checksum.digest() != rest[-CHECKSUM_SIZE:]:
        raise InputError(f"The state {path} is cut short or damaged: its checksum does not match. {hint}")
    try:
        offset = rest.index(b"\n") + 1
        header, arrays = json.loads(rest[:offset]), {}
        for name, dtype, shape in header.pop("arrays"):
            arrays[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape).copy()
            offset += arrays[name].nbytes
    except (ValueError, TypeError, KeyError) as error:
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
}
LAYOUT_KEYS = {
    "given": "given",
    "levels": "levels",
    "dated": "dated",
    "time_zone": "time_zone",
    "integer_ids": "integer_ids",
}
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


def save_engine(path: Path, engine: Engine, lineage: list[str]) -> None:
    header = {
        "method": method_name(engine.corrector),
        "options": _options(engine.corrector),
        "settings": _plain(_stored(engine.settings, SETTINGS_KEYS)),
        "layout": engine.layout and _stored(engine.layout, LAYOUT_KEYS),
        "pools": [{"ids": pool.ids, "steps": pool.corrector.steps} for pool in engine.pools],
        "homes": engine.pool_of,
        "lineage": lineage,
    }
    arrays: dict[str, np.ndarray] = {}
    for number, pool in enumerate(engine.pools):
        pending = _stored(pool.pending, ROW_KEYS) | {"waiting": pool.waiting}
        for part, named in (("corrector", pool.corrector.state), ("memory", pool.memory), ("pending", pending)):
            arrays |= {f"{number}/{part}/{name}": values for name, values in named.items()}
    write_archive(path, header, arrays)


def load_engine(path: Path, method: Method | None = None) -> tuple[Engine, list[str]]:
    """The engine in a state file, and its lineage. `method` is needed only for what a name and options cannot give."""
    header, arrays = read_archive(path)
    settings = Settings(**_fields(header["settings"], SETTINGS_KEYS))
    layout = header["layout"] and LogLayout(**_fields(header["layout"], LAYOUT_KEYS))
    corrector, pools = _corrector(path, header, method), []
    parts: dict[tuple[int, str], dict[str, np.ndarray]] = {}
    for key, values in arrays.items():
        number, part, name = key.split("/", 2)
        parts.setdefault((int(number), part), {})[name] = values
    for index, entry in enumerate(header["pools"]):
        pool, pending = Pool(corrector, settings, layout), parts[index, "pending"]
        pool.corrector.ids, pool.corrector.steps = entry["ids"], entry["steps"]
        pool.corrector.state.update(parts.get((index, "corrector"), {}))
        pool.memory, pool.waiting = parts.get((index, "memory"), {}), pending.pop("waiting")
        pool.pending = Rows(**_fields(pending, ROW_KEYS))
        pool.members = {name: k for k, name in enumerate(pool.ids) if header["homes"][name] == index}
        pools.append(pool)
    return Engine(corrector, settings, layout, tuple(pools)), header["lineage"]


def check_same_job(path: Path, saved: Engine, wanted: Settings) -> None:
    """Refuse to resume a state with other settings than it was made with."""
    _check_equal(path, _job(saved.settings, saved), _job(wanted, saved))


def _job(settings: Settings, saved: Engine) -> dict[str, Any]:
    levels = output_levels(saved.layout.given, settings.asked) if saved.layout else settings.asked
    flags = {f"--{name}": getattr(settings, name) for name in ("feedback", "lower", "upper", "floor", "seed")}
    return {"the quantile levels": list(levels), "the model": settings.model} | flags


def _corrector(path: Path, header: dict[str, Any], method: Method | None) -> Corrector:
    name, options = header["method"], header["options"]
    if method is None:
        if name not in METHODS.names() or any(str(value).startswith(OBJECT) for value in options.values()):
            raise InputError(f"The state {path} was made with your own {name}. Pass it again as method=.")
        return make_corrector(name, options)
    _check_equal(path, {"--method": name}, {"--method": method_name(method)})
    corrector = make_corrector(method) if isinstance(method, Corrector) else make_corrector(method, options)
    _check_equal(path, options, _options(corrector), "the option ")
    return corrector


def _check_equal(path: Path, saved: dict[str, Any], wanted: dict[str, Any], prefix: str = "") -> None:
    for name, value in saved.items():
        if wanted.get(name) != value:
            raise InputError(
                f"The state {path} was made with {prefix}{name} {value}, not {wanted.get(name)}. "
                "Use the settings that made it, or name a new state file."
            )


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
