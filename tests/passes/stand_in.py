"""A stand-in for a GPU, whose tensors live on the CPU but follow a device's rules.

It refuses mixed devices and NumPy, and if told to, float64 (as Apple's GPUs do) and other
operations. Its int8 product takes only the sizes that CUDA's does. It counts the operations that
would make a real device wait.
"""

from collections import Counter
from itertools import count

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

# A kind of device that every build of torch can name, and that has no kernels of its own.
KIND = "lazy"
# What is learnt of a device is remembered, so each stand-in has a number of its own.
_NUMBERS = count()
# The host needs their value, or the shape of their result.
WAITING = {"_local_scalar_dense", "nonzero", "bincount", "masked_select", "equal", "_unique2"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values, device):
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=device,
        )
        self.held = values
        return self

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("The stand-in device is used outside its `with` block.")


class StandIn(TorchDispatchMode):
    def __init__(self, float64=True, refused=()):
        super().__init__()
        self.float64, self.refused = float64, set(refused)
        self.device = torch.device(KIND, next(_NUMBERS))
        self.waits, self.ran = Counter(), Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        inside = any(isinstance(tensor, OnDevice) for tensor in tensors)
        target = kwargs.get("device")
        stays = inside if target is None else target.type == KIND
        if not inside and not stays:
            return operation(*args, **kwargs)
        if name == "copy_":
            stays = isinstance(args[0], OnDevice)
        elif inside and any(t.ndim and not isinstance(t, OnDevice) for t in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        if name in self.refused or (name == "bincount" and len(tensors) > 1):
            raise RuntimeError(f"{name} does not have a deterministic implementation.")
        if name == "_int_mm" and (len(args[0]) <= 16 or any(n % 8 for n in args[1].shape)):
            raise RuntimeError("_int_mm needs over 16 rows, and sizes that are multiples of 8.")
        masked = name.startswith("index") and any(t.dtype == torch.bool for t in tensors[1:])
        if name in WAITING or masked or not stays:
            self.waits[name] += 1
        self.ran[name] += 1
        plain = kwargs if target is None else kwargs | {"device": torch.device("cpu")}
        held = tree_map(lambda leaf: getattr(leaf, "held", leaf), (args, plain))
        result = operation(*held[0], **held[1])
        if not stays:
            return result
        return return_and_correct_aliasing(operation, args, kwargs, tree_map(self._wrapped, result))

    def _wrapped(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype == torch.float64 and not self.float64:
            raise TypeError("Cannot convert a tensor to float64: this device does not support it.")
        return OnDevice(value, self.device)
