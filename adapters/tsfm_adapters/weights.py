"""Finding a checkpoint, saying in one line why it cannot be loaded, and telling one set of weights from another."""

import hashlib
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.runtime.device import out_of_memory

HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def locate(checkpoint: str | os.PathLike[str]) -> tuple[str, str | None]:
    """A folder or a hub id that is within reach, and for a hub id its commit."""
    folder = Path(checkpoint).expanduser()
    if folder.is_dir():
        if not any(path.suffix in (".safetensors", ".bin") for path in folder.iterdir()):
            raise InputError(
                f"{folder} holds no weights. Give {Option('checkpoint')} the folder that has model.safetensors."
            )
        return str(folder), None
    if folder.exists() or not isinstance(checkpoint, str) or not HUB_ID.fullmatch(checkpoint):
        raise InputError(f"{Option('checkpoint', checkpoint)} is neither a folder nor a hub id such as owner/name.")

    from huggingface_hub import hf_hub_download

    try:
        with silenced("huggingface_hub"):  # it logs every retry
            return checkpoint, Path(hf_hub_download(checkpoint, "config.json")).parent.name
    except Exception as error:  # the hub's errors share no base class, and differ between its versions
        if getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404):
            raise InputError(
                f"The Hugging Face hub has no model {checkpoint} that you may read. Check {Option('checkpoint')}, or "
                "log in with `hf auth login` if the model is gated."
            ) from error
        raise InputError(
            f"Cannot reach the Hugging Face hub for {checkpoint}, and it is not in the cache. Go online once, or give "
            f"{Option('checkpoint')} a folder with the weights; {Option('model', 'fracast')} needs no download."
        ) from error


@contextmanager
def loading(family: str, checkpoint: object, device: str) -> Iterator[None]:
    """Turn whatever a vendor's loader raises into one line, and keep what it prints out of the results."""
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
    except Exception as error:
        if out_of_memory(error):
            raise InputError(
                f"The weights of {family} do not fit in the free memory of {device}. Give a smaller "
                f"{Option('checkpoint')}, another {Option('device')} or fewer {Option('workers')}."
            ) from None
        raise InputError(
            f"Cannot load {checkpoint or 'the bundled weights'} as {family}: {_first_line(error)}. Check that "
            f"{Option('checkpoint').name} is complete, and of the family that {Option('model')} names."
        ) from error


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
