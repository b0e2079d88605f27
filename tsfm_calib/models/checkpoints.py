"""Telling checkpoints apart by the contents of their files, without loading a model."""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

from tsfm_calib.core.messages import InputError, Option

WEIGHTS = ".safetensors", ".bin"
NO_WEIGHTS = "training_args.bin"  # which a trainer leaves beside them


class Checkpoint(NamedTuple):
    """A folder of weights, as it was when it was examined."""

    folder: Path
    commit: str | None  # of the hub, if it came from there
    digest: str | None  # of the weights, wherever they lie and whatever they are called

    @classmethod
    def examine(cls, folder: Path, commit: str | None = None) -> "Checkpoint":
        try:
            hashes = [_sha256(path) for path in weight_files(folder)]
        except OSError as error:
            raise unreadable(folder, error) from error
        return cls(folder, commit, hashlib.sha256(" ".join(hashes).encode()).hexdigest()[:16] if hashes else None)

    def other_files(self) -> list[object]:
        """What tells whether the files beside the weights have changed. Small ones, such as settings, are read."""
        weights = weight_files(self.folder)
        others = sorted(path for path in self.folder.iterdir() if path.is_file() and path not in weights)
        return [
            (path.name, _sha256(path) if path.suffix == ".json" else (path.stat().st_size, path.stat().st_mtime_ns))
            for path in others
        ]


def weight_files(folder: Path) -> list[Path]:
    files = (path for path in folder.iterdir() if path.suffix in WEIGHTS and path.name != NO_WEIGHTS)
    return sorted(path for path in files if path.is_file())


def unreadable(checkpoint: object, error: OSError) -> InputError:
    return InputError(
        f"Cannot read {error.filename or checkpoint}: {error.strerror or error}. Make it readable, or give "
        f"{Option('checkpoint')} a copy."
    )


def _sha256(path: Path) -> str:
    target = path.readlink() if path.is_symlink() else path
    if target.parent.name == "blobs" and re.fullmatch("[0-9a-f]{64}", target.name):
        return target.name  # the hub's cache names a large file by its hash
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
