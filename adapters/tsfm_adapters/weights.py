"""Finding a checkpoint, saying in one line why it cannot be loaded, and telling one set of weights from another."""

import errno
import hashlib
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.models.checkpoints import unreadable, weight_files
from tsfm_calib.runtime.device import out_of_memory

HUB_ID = re.compile(r"(?P<name>\w[\w.-]*/\w[\w.-]*)(@(?P<revision>\w[\w./-]*))?")
DISK_ERRORS = errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.ENOTDIR


def locate(checkpoint: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The folder that holds a checkpoint, and for a hub id its commit. What the hub's cache lacks is downloaded."""
    folder = Path(checkpoint).expanduser()
    try:
        if folder.is_dir():
            if not weight_files(folder):
                raise InputError(
                    f"{folder} holds no weights. Give {Option('checkpoint')} the folder that has model.safetensors."
                )
            return str(folder), None
        on_hub = not folder.exists() and isinstance(checkpoint, str) and HUB_ID.fullmatch(checkpoint)
    except PermissionError as error:
        raise unreadable(checkpoint, error) from error
    if not on_hub:
        raise InputError(
            f"{Option('checkpoint', checkpoint)} is neither a folder nor a hub id such as owner/name or "
            "owner/name@revision."
        )
    if find_spec("huggingface_hub") is None:  # Fracast does not bring it
        raise InputError(f"The hub id {checkpoint} needs the hub's client. Run: pip install huggingface_hub")
    with silenced("huggingface_hub"):  # it logs every retry
        folder = _snapshot(on_hub["name"], on_hub["revision"])
    return str(folder), folder.name


def _snapshot(name: str, revision: str | None) -> Path:
    """The folder of one commit in the hub's cache. The loader reads that, and so cannot meet a later commit."""
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache

    checkpoint = f"{name}@{revision}" if revision else name
    try:
        if not isinstance(try_to_load_from_cache(name, "config.json", revision=revision), str):
            # With no network this fails at once, where a download would retry for half a minute.
            get_hf_file_metadata(hf_hub_url(name, "config.json", revision=revision))
        folder = Path(hf_hub_download(name, "config.json", revision=revision)).parent
    except Exception as error:  # the hub's errors share no base class, and differ between its versions
        unreachable = (
            f"Cannot reach the Hugging Face hub for {checkpoint}, and it is not in the cache. Go online once, or give "
            f"{Option('checkpoint')} a folder with the weights."
        )
        raise InputError(_refusal(error, checkpoint) or unreachable) from error
    if not (folder / "model.safetensors").exists():  # the weights are yet to come, or lie in other files
        _download(name, folder, checkpoint)
    return folder


def _download(name: str, folder: Path, checkpoint: str) -> None:
    """Complete the cache's `folder` of a commit."""
    from huggingface_hub import snapshot_download

    unfinished = (
        f"The download of {checkpoint} is unfinished: the cache has its settings, and not its weights. Run again with "
        f"the Hugging Face hub in reach, or give {Option('checkpoint')} a folder with the weights."
    )
    if not weight_files(folder):
        note(f"Downloading {checkpoint} from the Hugging Face hub. It is kept for later runs.")
    try:
        for weights in ("*.safetensors", "*.bin"):
            snapshot_download(name, revision=folder.name, allow_patterns=["*.json", weights], ignore_patterns="*/*")
            if weight_files(folder):
                return
    except Exception as error:
        if not weight_files(folder):
            raise InputError(_refusal(error, checkpoint) or unfinished) from error
    else:
        raise InputError(unfinished)


def _refusal(error: Exception, checkpoint: str) -> str | None:
    """Why the hub or the disk said no, or None if it was neither."""
    responses = (getattr(one, "response", None) for one in (error, error.__cause__))
    if any(getattr(response, "status_code", None) in (401, 403, 404) for response in responses):
        return (
            f"The Hugging Face hub has no model {checkpoint} that you may read. Check {Option('checkpoint')}, or "
            "log in with `hf auth login` if the model is gated."
        )
    if isinstance(error, PermissionError) or getattr(error, "errno", None) in DISK_ERRORS:
        return (
            f"Cannot keep {checkpoint} in the Hugging Face cache: {_first_line(error)}. Set HF_HOME to a folder that "
            "you may write to, and that has room."
        )
    return None


@contextmanager
def loading(family: str, checkpoint: object, device: str) -> Iterator[None]:
    """Turn whatever a vendor's loader raises into one line, and keep what it prints out of the results."""
    # TimesFM logs to the root logger. If that has no handler, Python would add one, and it would reword every note.
    logging.root.addHandler(placeholder := logging.NullHandler())
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"The library behind {family} does not import: {_first_line(error)}. Reinstall it; `pip check` shows "
            "which versions clash."
        ) from error
    except PermissionError as error:
        raise unreadable(checkpoint, error) from error
    except Exception as error:
        if out_of_memory(error):
            raise InputError(
                f"The weights of {family} do not fit in the free memory of {device}. Give a smaller "
                f"{Option('checkpoint')}, another {Option('device')} or fewer {Option('workers')}."
            ) from None
        advice = f"Check that {Option('checkpoint').name} is complete, and of the family that {Option('model')} names."
        if type(error).__name__ == "SafetensorError":
            advice = "Its weights are cut short or damaged: delete them, and copy or download them again."
        raise InputError(
            f"Cannot load {checkpoint or 'the bundled weights'} as {family}: {_first_line(error)}. {advice}"
        ) from error
    finally:
        logging.root.removeHandler(placeholder)


def digest(network: Any, settings: object) -> str:
    """A short hash of a torch module's weights and of `settings`, the same on every device."""
    import torch

    hashed = hashlib.sha256(repr(settings).encode())
    for weights in network.state_dict().values():
        hashed.update(weights.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy())
    return hashed.hexdigest()[:16]


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200].rstrip(".: ")


@contextmanager
def silenced(name: str) -> Iterator[None]:
    """Hold back the warnings of a library's logger."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
