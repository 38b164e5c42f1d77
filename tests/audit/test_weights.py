"""The audit notices a weight that escapes its cap."""

from dataclasses import replace

from tests.audit.running import run_alone
from torchdpreg.audit import weights
from torchdpreg.data.design import Weighted


def test_an_uncapped_weight_fails(monkeypatch):
    def uncapped(self, rows):
        rows, given = self._split(rows)
        return replace(rows, masses=given.nan_to_num(0.0).clamp(0, weights.HEAVY) / self.cap)

    monkeypatch.setattr(Weighted, "apply", uncapped)
    status, text = run_alone(weights.CHECKS[0])
    assert status == 1 and "past its sensitivity" in text
