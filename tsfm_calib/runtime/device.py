"""The torch device that a model or network runs on, its memory and its random numbers."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tsfm_calib.core.messages import InputError
from tsfm_calib.runtime.executor import worker_number

# Only CUDA has an exception of its own: MPS and the CPU allocator raise a plain RuntimeError.
MEMORY_WORDS = ("out of memory", "allocate memory", "not enough memory", "invalid buffer size")


def choose_device(name: str, *, float64: bool = False) -> str:
    """The device called `name` if it works. For "auto", the first of CUDA, MPS and the CPU that does.

    MPS has no `float64`. The workers of a local cluster take the CUDA GPUs in turn.
    """
    import torch

    if name == "auto" and torch.cuda.is_available():
        gpu = worker_number() % max(torch.cuda.device_count(), 1)
        return f"cuda:{gpu}" if gpu else "cuda"
    if name == "auto":
        return "mps" if torch.backends.mps.is_available() and not float64 else "cpu"
    try:
        probe = torch.zeros(1, device=name)
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        if out_of_memory(error):
            raise InputError(f"The memory of the device {name!r} is full. Free some, or give another.") from None
        raise InputError(f"The device {name!r} cannot be used here. Give auto, cpu, or a GPU such as cuda.") from None
    if float64 and probe.device.type == "mps":
        raise InputError(f"This network computes in float64, which the device {name!r} lacks. Run it on cpu or cuda.")
    return str(name)


def out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or any(words in str(error).lower() for words in MEMORY_WORDS)


def free_memory() -> None:
    """Hand back the memory of networks that are no longer in use, which torch would keep for itself on a GPU."""
    if torch := sys.modules.get("torch"):
        gc.collect()  # the vendors' models hold cycles of references
        if torch.cuda.is_available():
            torch.cuda.empty_cache()
        elif torch.backends.mps.is_available():
            torch.mps.empty_cache()


@contextmanager
def evaluating(network: Any) -> Iterator[None]:
    """No dropout, also in a network that has just been fine-tuned. It is left in the mode that it was in."""
    training = [part for part in network.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


@contextmanager
def seeded_inference(seed: int, name: str) -> Iterator[None]:
    """No gradients, and draws from `seed`. The caller's own random state is put back afterwards."""
    import torch

    device = torch.device(name)
    gpus = [] if device.type == "cpu" else [device]
    with torch.no_grad(), torch.random.fork_rng(gpus, device_type=device.type if gpus else "cuda"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            getattr(torch, gpu.type).set_rng_state(torch.Generator(gpu).manual_seed(seed).get_state(), gpu)
        yield
