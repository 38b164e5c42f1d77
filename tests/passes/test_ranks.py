"""Two real gloo processes on loopback."""

import pandas as pd
import pytest
import torch

from tests.helpers import EVERY, ROOT, assert_same_model, linear_data, torchrun
from torchdpreg import PrivacyLedger, PrivateLinearRegression
from torchdpreg.passes import ranks


@pytest.mark.parametrize("driver", ["plain", "lightning"])
def test_two_ranks_give_one_fit(driver):
    x, y = linear_data(3000)
    pd.DataFrame(x, columns=list("abc")).assign(y=y).to_parquet("rows.parquet", row_group_size=700)
    torchrun(ROOT / "tests/passes/two_ranks.py", driver)
    first, second = (torch.load(f"rank{rank}.pt") for rank in range(2))
    subjects = {subject.name: subject for subject in EVERY}
    for name in first:
        subject = subjects.get(name)
        make = (
            subject.make(subject.neighbours[0])
            if subject
            else lambda: PrivateLinearRegression(epsilon=1.0, seed=0)
        )
        models = [make(), make()]
        for model, state in zip(models, (first, second), strict=True):
            model.load_state_dict(state[name])
        assert_same_model(*models, rtol=0)
        assert (
            models[0].ledger.entries == models[1].ledger.entries
            and len(models[0].ledger.entries) == 1
        )
        if name == "five rows":
            assert round(float(models[0].rows_)) == 5
        elif name == "unseeded":
            assert PrivacyLedger(path="ledger.json").entries == models[0].ledger.entries
        else:
            assert_same_model(models[0], make().fit(*(subject.data() if subject else (x, y))))


@pytest.mark.parametrize(
    ("backends", "held", "sent"),
    [
        ("cpu:gloo,cuda:gloo", "cpu", "cpu"),
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:gloo", "mps", "cpu"),
    ],
)
def test_sums_travel_on_a_device_that_the_backend_has(backends, held, sent, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: backends)
    assert ranks._carrier(torch.device(held)) == torch.device(sent)
