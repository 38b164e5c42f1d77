"""What is known of Hugging Face's models and sentence-transformers. Neither is imported."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

# The entries of a tokeniser's output that have an item for each token.
TOKEN_KEYS = frozenset(
    {"input_ids", "attention_mask", "token_type_ids", "position_ids", "bbox"}
    | {"special_tokens_mask", "global_attention_mask", "offset_mapping"}
)


def is_sentence_transformer(model: object) -> bool:
    """Whether `model` is one, or is of a subclass."""
    names = ((cls.__module__.partition(".")[0], cls.__name__) for cls in type(model).__mro__)
    return ("sentence_transformers", "SentenceTransformer") in names


def token_form(model: Any, text: str) -> tuple[int, Hashable] | None:
    """A text's number of tokens, and all that others must share to be encoded with it.

    It is None if the model's tokens are not in rows that can be stacked.
    """
    tokens = _tokenised(model, text) if hasattr(model, "preprocess") else {}
    tensors = [value for value in tokens.values() if isinstance(value, Tensor)]
    if "attention_mask" not in tokens or any(t.ndim != 2 or len(t) != 1 for t in tensors):
        return None
    form = tuple((k, v.shape if isinstance(v, Tensor) else repr(v)) for k, v in tokens.items())
    return tokens["attention_mask"].shape[1], form


def encode(model: Any, texts: Sequence[str]) -> Any:
    """What `model.encode` gives for texts of one `token_form`, each tokenised alone."""
    if not hasattr(model, "preprocess"):  # Older releases apply prompts only inside `encode`.
        return model.encode(texts, convert_to_tensor=True, show_progress_bar=False)
    rows = [_tokenised(model, text) for text in texts]
    tokens = {
        key: torch.cat([row[key] for row in rows]).to(model.device) if torch.is_tensor(v) else v
        for key, v in rows[0].items()
    }
    return pooled_output(model, tokens, model(tokens))


def pooled_output(model: nn.Module, inputs: Any, output: Any) -> Any:
    """One vector a row from a model's named outputs, if it is known how. Else they are returned."""
    if not isinstance(output, Mapping):
        return output
    if output.get("pooler_output") is not None:
        return output["pooler_output"].flatten(1)
    if "sentence_embedding" in output:
        return output["sentence_embedding"][:, : getattr(model, "truncate_dim", None)]
    main = getattr(model, "main_input_name", "")
    named = inputs if isinstance(inputs, Mapping) else {main: inputs}
    if "input_ids" not in named or (states := output.get("last_hidden_state")) is None:
        return output
    if (mask := named.get("attention_mask")) is None:
        return states.mean(dim=1)
    kept = mask.ne(0).to(states.device)[..., None]
    # A mean of masked tokens cannot overflow in half precision, as their sum can.
    return states.where(kept, 0.0).mean(dim=1) / kept.to(states.dtype).mean(dim=1)


def unpadded(row: dict[str, Any]) -> dict[str, Any]:
    """One row's inputs without the padding at either end, whose length the other rows decided."""
    if getattr(row.get("attention_mask"), "ndim", 0) == 2:
        used = torch.as_tensor(row["attention_mask"][0]).nonzero()
        span = slice(int(used[0]), int(used[-1]) + 1)
        row = copy.copy(row)
        row.update({k: row[k][:, span] for k in TOKEN_KEYS & row.keys() if row[k].ndim > 1})
    return row


def random_poolers(backbone: nn.Module) -> Iterator[nn.Module]:
    """The poolers that `from_pretrained` found no weights for, and so drew at random."""

    def loaded(module: nn.Module) -> list[bool]:
        return [getattr(p, "_is_hf_initialized", False) for p in module.parameters()]

    for model in backbone.modules():
        pooler = dict(model.named_children()).get("pooler")
        if pooler is not None and not all(loaded(pooler)) and any(loaded(model)):
            yield pooler


def _tokenised(model: Any, text: str) -> Mapping[str, Any]:
    prompt = model.prompts.get(model.default_prompt_name)
    return model.preprocess([text], prompt=prompt)  # type: ignore[no-any-return]
