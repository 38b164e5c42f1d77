"""A real SentenceTransformer gives a fit what its `encode` gives, and keeps nothing."""

import copy
import pickle

import pytest
import torch
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import StaticEmbedding
from tokenizers import Tokenizer

from tests.data.test_texts import LABELS, TEXTS, features
from tests.pretrained import downloaded
from torchdpreg import PrivateLogisticRegression

ODD = ["", " A b ", "日本語", "https://example.invalid/a.png", "a long secret " * 1000, *TEXTS[:9]]
ORDER = list(range(len(ODD)))


@pytest.fixture(scope="module")
def loaded():
    return SentenceTransformer(downloaded("sentence-transformers/all-MiniLM-L6-v2"), device="cpu")


@pytest.fixture
def model(loaded):
    return copy.deepcopy(loaded)


@pytest.mark.parametrize("prompted", [False, True])
def test_features_are_those_of_encode_and_no_text_is_padded(model, prompted):
    model.max_seq_length = 32
    if prompted:
        model.prompts, model.default_prompt_name, model.truncate_dim = {"q": "query: "}, "q", 64
        model.set_pooling_include_prompt(False)
    expected, masks = model.encode(ODD, convert_to_tensor=True), []
    model.register_forward_pre_hook(lambda _, inputs: masks.append(inputs[0]["attention_mask"]))
    found = features([*ODD, None, "\ud800"], model, list(range(len(ODD) + 2)))
    torch.testing.assert_close(found[:-2], expected)
    assert found[-2:].isnan().all()
    assert all(mask.all() for mask in masks) and max(map(len, masks)) > 1


def test_tokens_that_cannot_be_stacked_go_alone(model):
    tokenizer = Tokenizer.from_str(model.tokenizer.backend_tokenizer.to_str())
    static = SentenceTransformer(modules=[StaticEmbedding(tokenizer, embedding_dim=4)])
    expected = static.encode(ODD, convert_to_tensor=True)
    torch.testing.assert_close(features(ODD, static.encode, ORDER), expected)


def test_a_tokeniser_does_not_note_that_a_text_was_too_long(model, capfd):
    tokenizer = model.tokenizer

    def count(texts):
        return torch.tensor([[len(ids)] for ids in tokenizer(texts)["input_ids"]])

    count(["a"])
    before = pickle.dumps(tokenizer)
    assert features(ODD, count, ORDER).max() > 3000
    assert pickle.dumps(tokenizer) == before and "Token indices" not in capfd.readouterr().err


def test_one_that_mixes_texts_is_refused(model):
    def centre(_, __, output):
        output["sentence_embedding"] -= output["sentence_embedding"].mean(dim=0) / 2

    model[1].register_forward_hook(centre)
    with pytest.raises(ValueError, match="mixes rows"):
        features(ODD, model, ORDER)


def test_a_head_predicts_and_exports_from_text(model):
    head = PrivateLogisticRegression(epsilon=30.0, seed=0).fit(TEXTS, LABELS, backbone=model)
    texts = TEXTS[:40]
    expected = head.predict_proba(model.encode(texts))
    assert (expected.argmax(dim=1).numpy() == LABELS[:40]).mean() > 0.8
    exported = head.to_module(backbone=model, per_class=True)
    for found in (head.predict_proba(texts, backbone=model), exported(texts).softmax(dim=1)):
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
