"""A backbone and a fitted head, as one module."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchdpreg.data.loading.backbone import features_of
from torchdpreg.data.loading.batches import inputs_and_target
from torchdpreg.data.loading.predicting import texts_in
from torchdpreg.data.loading.probe import takes_text
from torchdpreg.data.loading.texts import is_numeric


class Features(nn.Module):
    """A backbone that is called and pooled as in a fit, in eval mode. Gradients pass through."""

    _anchor: Tensor

    def __init__(self, model: nn.Module, like: Tensor, width: int, text_column: str | None) -> None:
        super().__init__()
        self.model, self._width, self._text_column = model, width, text_column
        self._text: bool | None = None
        # Holds nothing; it follows `.to()`, and so gives the features the layer's dtype and device.
        self.register_buffer("_anchor", torch.empty(0).to(like), persistent=False)

    def forward(self, x: Any) -> Tensor:
        """Texts, a tensor, or a dict or tuple of tensors, to (rows, features)."""
        if not is_numeric(x):
            self._text = takes_text(self.model, x) if self._text is None else self._text
            x = texts_in(x, self._text_column) if self._text else x
        if isinstance(x, Mapping):
            x = inputs_and_target(x)[0]
        return features_of(self.model, x, self._width).to(self._anchor)


class Stacked(nn.Sequential):
    """A `Sequential` that may also be called as its backbone is, as in `model(**tokens)`."""

    def forward(self, *inputs: Any, **keywords: Any) -> Any:
        if bool(inputs) == bool(keywords):
            raise TypeError("Pass the backbone's inputs either all by position or all by name.")
        return super().forward(keywords or (inputs[0] if len(inputs) == 1 else inputs))  # type: ignore[no-untyped-call]
