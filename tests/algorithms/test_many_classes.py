"""Three or more classes in a table: true logits, a shared prior, and rare classes kept calm."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchdpreg import PrivateLogisticRegression

pytestmark = pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")


def drawn(logits, random):
    return (logits + random.gumbel(size=logits.shape)).argmax(axis=1)


def divergence(model, x, logits):
    """The log loss that the model has beyond the true one's, on new labels for these rows."""
    true = torch.as_tensor(logits).log_softmax(dim=1)
    return float((true.exp() * (true - model.predict_proba(x).log())).sum(dim=1).mean())


def test_clipping_does_not_inflate_the_logits():
    random = np.random.default_rng(0)
    x, slopes = random.normal(size=(10_000, 3)), 1.5 * np.eye(3) - 0.5
    y = drawn(x @ slopes + [1, 0, -1], random)
    for seed in range(3):
        model = PrivateLogisticRegression(epsilon=1.0, classes=range(3), seed=seed).fit(x, y)
        found = (model.coef_ - model.coef_.mean(dim=0)).numpy()
        # Sampling and noise move this ratio by about 0.03.
        assert (found * slopes).sum() / (slopes**2).sum() == pytest.approx(1, abs=0.08)


def test_many_classes_learn_together_which_columns_matter():
    random = np.random.default_rng(0)
    x = random.normal(size=(8000, 30))
    logits = x[:, :3] @ random.normal(size=(3, 15))
    y = drawn(logits, random)
    for seed in range(3):
        model = PrivateLogisticRegression(epsilon=0.5, classes=range(15), seed=seed).fit(x, y)
        # A fit with no privacy and no prior loses half its 434 weights over the rows: 0.027.
        assert divergence(model, x, logits) < 0.045


def test_a_rare_class_does_not_follow_the_noise():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(20_000, 4)), columns=list("abcd"))
    logits = np.outer(table.a, [0, 3, -3, -1]) - np.array([3, 0, 0, 0])
    for name, levels in (("shop", 60), ("town", 24)):
        table[name] = np.char.add(name, random.integers(levels, size=len(table)).astype(str))
    y = drawn(logits, random)
    for seed in range(4):
        model = PrivateLogisticRegression(epsilon=2.0, classes=range(4), seed=seed).fit(table, y)
        assert divergence(model, table, logits) < 0.015  # As above, 261 weights lose 0.0065.
