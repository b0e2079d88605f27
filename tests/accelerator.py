"""A simulated GPU. Tensors stay on the CPU, but report a device and obey its rules.

As the real ones do, it refuses operations on tensors of two devices, conversion to numpy and, if it is MPS, float64. It
says nothing of a real device's speed, rounding or missing kernels.
"""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
ACROSS_DEVICES = {"to", "type_as", "copy_", "expand_as", "view_as", "_has_compatible_shallow_copy_type", "__set__"}
EVENT_METHODS = "__init__", "record", "synchronize"  # nothing here is asynchronous
INDEXING = {"__getitem__", "__setitem__"}  # an index may be on the CPU


def device_of(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "simulated_device", tensor.device)


class Accelerator(TorchFunctionMode):
    def __init__(self, kind, count, memory):
        super().__init__()
        self.kind, self.count, self.memory = kind, count, memory
        self.used = set()  # the devices that have held more than a single number

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        attribute = getattr(getattr(function, "__self__", None), "__name__", None) if name == "__get__" else None
        if attribute == "device":
            return device_of(args[0])
        if attribute in ("is_cpu", f"is_{self.kind}"):
            return attribute == f"is_{device_of(args[0]).type}"
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        source = self._common_device(name, tensors)
        if name in ("numpy", "__array__") and source != CPU:
            raise TypeError(f"can't convert {source} device type tensor to numpy")
        target = CPU if name == "cpu" else device_of(args[1]) if name == "type_as" else kwargs.get("device")
        if name == "to":
            copy = kwargs.pop("copy", False)
            target, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            target = device_of(tensors[1]) if len(tensors) > 1 else target
            args, kwargs = args[:1], {"device": target, "dtype": dtype, "copy": copy}
        target = source if target is None else self._checked(target)
        if target.type == self.kind and kwargs.get("device") is not None:
            kwargs["device"] = CPU
        kwargs.pop("pin_memory", None)
        result = function(*args, **kwargs)
        if tensors and target != source and isinstance(result, torch.Tensor):
            result = result.clone()
        if target.type == self.kind:
            for leaf in tree_leaves(result):
                if isinstance(leaf, torch.Tensor):
                    self._place(leaf, target)
        return result

    def _common_device(self, name, tensors):
        devices = [device_of(tensor) for tensor in tensors]
        if name in ACROSS_DEVICES:
            return devices[0]
        counted = {device for tensor, device in zip(tensors, devices, strict=True) if tensor.dim() or device != CPU}
        if name in INDEXING and devices[0] != CPU:
            counted -= {CPU}
        if len({device for device in counted if device.type != "meta"}) > 1:
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found {counted}")
        return next(iter(counted), CPU)

    def _checked(self, name):
        device = torch.device(name)
        if device.type != self.kind:
            return device
        if (device.index or 0) >= self.count:
            raise RuntimeError("invalid device ordinal")
        return torch.device(self.kind, device.index or 0)

    def _place(self, tensor, device):
        if self.kind == "mps" and tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        if tensor.numel() > self.memory:
            raise torch.cuda.OutOfMemoryError(f"{self.kind.upper()} out of memory.")
        tensor.untyped_storage().simulated_device = device
        if tensor.numel() > 1:
            self.used.add(str(device))


@contextmanager
def simulated(kind, count=1, memory=float("inf")):
    """A machine with `count` devices of the `kind` "mps" or "cuda". No tensor of over `memory` numbers fits on them."""
    module, generator, grouped = getattr(torch, kind), torch.Generator, torch._C._group_tensors_by_device_and_dtype

    def grouped_by_device(lists, with_indices=False):
        groups = grouped(lists, with_indices)
        return {(device_of(group[0][0][0]), dtype): group for (_, dtype), group in groups.items()}

    class Generator(generator):
        def __new__(cls, device=None):
            return generator()

    with pytest.MonkeyPatch.context() as patch:
        for name in "cuda", "mps":
            patch.setattr(getattr(torch, name), "is_available", lambda name=name: name == kind)
        patch.setattr(torch.backends.mps, "is_available", lambda: kind == "mps")
        patch.setattr(torch.backends.cudnn, "is_acceptable", lambda tensor: False)
        patch.setattr(module, "device_count", lambda: count)
        patch.setattr(module, "empty_cache", lambda: None)
        patch.setattr(module, "get_rng_state", lambda device: torch.get_rng_state())
        patch.setattr(module, "set_rng_state", lambda state, device: torch.set_rng_state(state))
        patch.setattr(torch.cuda, "current_device", lambda: 0)
        patch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=memory))
        patch.setattr(torch, "Event", type("Event", (), dict.fromkeys(EVENT_METHODS, lambda *given, **named: None)))
        patch.setattr(torch, "Generator", Generator)
        patch.setattr(torch._C, "_group_tensors_by_device_and_dtype", grouped_by_device)
        with Accelerator(kind, count, memory) as accelerator:
            yield accelerator
