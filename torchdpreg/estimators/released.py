"""How an estimator keeps what a fit released: as buffers, across devices, and in a state dict."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdpreg.data.schema import FLOATS
from torchdpreg.errors import NotFittedError
from torchdpreg.estimators import state
from torchdpreg.estimators.report import FitRecord
from torchdpreg.passes.devices import CPU, float64_place, has_float64, onto
from torchdpreg.privacy.ledger import PrivacyLedger, absorb, given_or_own


class Released(nn.Module, ABC):
    """A module whose buffers are all released values, in float64 whatever it is cast to."""

    # The names of the buffers, which are None until a fit sets them.
    _BUFFERS: ClassVar[tuple[str, ...]]
    _anchor: Tensor

    def __init__(self, ledger: PrivacyLedger | None) -> None:
        super().__init__()
        self.ledger = given_or_own(ledger)
        self._record: FitRecord | None = None
        # Buffers are reached by their dict, since a property may stand in front of one.
        self._buffers.update(dict.fromkeys(self._BUFFERS))
        # Holds nothing; it follows `.to()`, and so remembers the device and the dtype to export.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    @abstractmethod
    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        """The shape of each buffer that a fit with this record sets."""

    def _optional_shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        """The shape of each buffer that only some fits set, and that older states lack."""
        return {}

    def _install(self, record: FitRecord, tensors: dict[str, Tensor]) -> None:
        optional = self._optional_shapes(record).items()
        shapes = self._shapes(record) | {name: shape for name, shape in optional if name in tensors}
        tensors = {name: tensors[name].reshape(shape) for name, shape in shapes.items()}
        # Tensors made in inference mode could not be used in a later backward pass.
        with torch.inference_mode(False):
            if self._anchor.is_meta:  # A module made on the meta device follows what is loaded.
                self._anchor = torch.empty(0, device=next(iter(tensors.values())).device)
            for name in self._BUFFERS:
                tensor = tensors.get(name)
                if tensor is not None:
                    tensor = (
                        tensor.detach().to(self._home).to(torch.float64, copy=True).contiguous()
                    )
                self._buffers[name] = tensor
            self._anchor = onto(
                torch.empty(0, dtype=FLOATS[record.schema.dtype], device=CPU), self._anchor.device
            )
        self._record = record

    @property
    def _home(self) -> torch.device:
        """Where the buffers are: on the module's device, or the CPU if that has no float64."""
        return float64_place(self._anchor.device)

    def _fitted(self) -> FitRecord:
        if self._record is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit, or load a fitted state_dict."
            )
        return self._record

    def _rows(self) -> float:
        return float(self.get_buffer("rows_"))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a change of device, but keep float64: a coefficient of 1e-9 is 0 in half."""

        target = fn(self._anchor.float().clone()).device

        def keeping_precision(tensor: Tensor) -> Tensor:
            if not has_float64(target):
                return fn(tensor.float()) if tensor is self._anchor else tensor.cpu()
            moved = fn(tensor)
            return (
                moved
                if tensor is self._anchor or moved.dtype == tensor.dtype
                else tensor.to(moved.device)
            )

        super()._apply(keeping_precision, recurse)  # type: ignore[no-untyped-call]
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        record = self._record
        if record is not None:
            record = replace(record, schema=replace(record.schema, dtype=str(self._anchor.dtype)))
        buffers = {
            name: buffer for name in self._BUFFERS if (buffer := self._buffers[name]) is not None
        }
        destination[prefix + state.KEY] = state.pack(self._kind(), record, self.ledger, buffers)

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = _under(prefix, state_dict)
        unexpected_keys += [prefix + key for key in own if key not in (*self._BUFFERS, state.KEY)]
        if state.KEY not in own:
            missing_keys.append(prefix + state.KEY)
            return
        stored = self._unpacked(state_dict, prefix)
        absorb(self.ledger, stored.entries, stored.cap)
        if stored.record is not None:
            self._install(stored.record, stored.tensors)
            return
        self._record = None
        self._buffers.update(dict.fromkeys(self._BUFFERS))

    def _unpacked(self, state_dict: Any, prefix: str) -> state.Stored:
        own = _under(prefix, state_dict)
        return state.unpack(self._kind(), own, self._shapes, self._optional_shapes)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """A module that an earlier release saved whole lacks the newer buffers."""
        super().__setstate__(pickled)  # type: ignore[no-untyped-call]
        for name in self._BUFFERS:
            self._buffers.setdefault(name, None)

    @classmethod
    def _kind(cls) -> str:
        """The library class that a state belongs to, so that users' subclasses can load it."""
        return next(c.__name__ for c in cls.__mro__ if c.__module__.startswith("torchdpreg."))


def _under(prefix: str, state_dict: Any) -> dict[str, Any]:
    return {key[len(prefix) :]: item for key, item in state_dict.items() if key.startswith(prefix)}


def record_of(model: Released) -> FitRecord:
    """The public facts of the model's fit, such as its columns and how it reads them."""
    return model._fitted()
