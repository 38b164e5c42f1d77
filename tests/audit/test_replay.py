"""The audit passes for every estimator, and fails for each planted bug."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchdpreg.algorithms import count
from torchdpreg.audit.record import record
from torchdpreg.audit.replay import audit
from torchdpreg.audit.suite import HOSTILE, SUBJECTS, neighbouring
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.sweep import Sweep
from torchdpreg.privacy import gate
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.statistics import gradients
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient
from torchdpreg.statistics.views import Usable

CASES = [pytest.param(s, kind, id=f"{s.name}-{kind}") for s in SUBJECTS for kind in s.neighbours]
LINEAR, _, BINARY, THREE_CLASSES = SUBJECTS[:4]
VALUES = st.one_of(
    st.sampled_from([*HOSTILE, -math.inf, 1e-310, 1e154, 1000.0]), st.floats(), st.floats(-30, 30)
)


@pytest.mark.parametrize(("subject", "kind"), CASES)
@settings(max_examples=5)
@given(
    values=st.lists(st.one_of(st.none(), VALUES), min_size=5, max_size=5),
    label=st.sampled_from([0.0, 1.0, 2.0, -1.0, 7.5]),
)
def test_hostile_neighbours(subject, kind, values, label):
    data = subject.data()
    row = data[0][1].copy()
    for j, value in enumerate(values[:4]):
        row[j] = row[j] if value is None else value
    planted = [row, label if values[4] is None else values[4]][: len(data)]
    assert audit(subject.make(kind), *neighbouring(data, planted, kind)) == []


@pytest.mark.parametrize(("subject", "kind"), CASES)
def test_the_audited_fits_run_to_their_end(subject, kind):
    recording = record(subject.make(kind)(), subject.data())
    assert recording.error is None and not recording.warnings and len(recording.steps) > 5


@pytest.mark.parametrize(
    "dtype",
    [
        torch.bool,
        torch.uint8,
        torch.int8,
        torch.int16,
        torch.int32,
        torch.int64,
        torch.float16,
        torch.bfloat16,
        torch.float32,
    ],
)
@pytest.mark.parametrize("kind", LINEAR.neighbours)
def test_every_input_dtype(dtype, kind):
    x, y = (torch.tensor(part).abs().round().clamp(max=100).to(dtype) for part in LINEAR.data())
    planted = x.clone()
    planted[0] = (
        True
        if dtype == torch.bool
        else (torch.finfo if dtype.is_floating_point else torch.iinfo)(dtype).max
    )
    assert (
        audit(LINEAR.make(kind), (planted, y), (x, y) if kind == "replace" else (x[1:], y[1:]))
        == []
    )


@pytest.mark.parametrize("nudge", [1 - 1e-9, 1.0, 1 + 1e-9])
def test_a_row_at_the_clip_radius(nudge):
    x, y = LINEAR.data()
    first = record(LINEAR.make("add-remove")(), (x, y))
    request = [
        step.request for step in first.steps if isinstance(step.request.parts[0][0], Gradient)
    ][-1]
    frame, statistic = request.view, request.parts[0][0]
    centre = x[0].copy()
    centre[frame.columns] = frame.centre  # There z = (0, ..., 0, 1), so the residual is the size.
    target = frame.target_centre + frame.target_scale * (
        statistic.loss.weights[0, -1] + statistic.radius * nudge
    )
    second = record(
        LINEAR.make("add-remove")(), (np.r_[x, [centre]], np.r_[y, target]), replaying=first
    )
    ours, theirs = (
        next(s.sums[0] for s, t in zip(r.steps, first.steps, strict=True) if t.request is request)
        for r in (first, second)
    )
    assert (
        0.99 * statistic.bound
        < np.linalg.norm(ours - theirs)
        <= statistic.sensitivity("add-remove")
    )


@pytest.mark.parametrize("low", [0.0, -100.0])
def test_features_of_one_sign(low):
    x = np.random.default_rng(0).uniform(low, low + 100, (600, 2))
    assert (
        audit(LINEAR.make("replace"), *neighbouring([x, x[:, 0]], [low + 100, low], "replace"))
        == []
    )


@pytest.mark.parametrize("rows", [0, 2])
def test_the_row_count_steers_nothing(rows):
    x, y = LINEAR.data()
    assert (
        audit(LINEAR.make("add-remove"), (x[: rows + 1], y[: rows + 1]), (x[:rows], y[:rows])) == []
    )


def test_the_only_row_of_a_class_does_not_show():
    x, y = THREE_CLASSES.data()
    assert (
        audit(
            THREE_CLASSES.make("add-remove"),
            *neighbouring([x, y.clip(max=1)], [x[0], 2], "add-remove"),
        )
        == []
    )


def test_a_sampled_fit(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr(count, "SAMPLE_ROWS", 150)
    monkeypatch.setattr(count, "SAMPLE_POWER", 0)
    data = LINEAR.data()
    assert record(LINEAR.make("add-remove")(), data).steps[1].request.stage == "count"
    assert audit(LINEAR.make("add-remove"), data, [part[1:] for part in data]) == []
    # A backbone's rounding can depend on the batch, so its features are never hashed.
    model = LINEAR.make("add-remove")().fit(*data, backbone=torch.nn.Identity())
    assert model.ledger.releases[1].stage == "locate"


def test_a_person_with_several_rows():
    x, y = LINEAR.data()
    x[:3], y[:3] = [5, 1005, 1, 5], -40
    assert audit(LINEAR.make("add-remove", rows_per_person=3), (x, y), (x[3:], y[3:])) == []
    assert audit(LINEAR.make("add-remove"), (x, y), (x[3:], y[3:])) != []


def halved_noise(patch):
    real = gate.add_noise
    patch.setattr(gate, "add_noise", lambda values, scale, *rest: real(values, scale / 2, *rest))


def skipped_clip(patch):
    patch.setattr(gradients, "clip_factors", lambda sizes, radius: torch.ones_like(sizes))


def exact_count_as_divisor(patch):
    real = Leader.answer

    def answer(self, request, sums, rows):
        if request.stage == "count" and not hasattr(self, "exact"):
            self.exact = float(sums[0][0])
        if isinstance(request.parts[0][0], Gradient):
            self._algorithm = Dividing(self._algorithm, 600 / self.exact)
        real(self, request, sums, rows)

    class Dividing:
        def __init__(self, inner, factor):
            self.inner, self.factor = getattr(inner, "inner", inner), factor

        def send(self, answers):
            return self.inner.send([replace(a, value=a.value * self.factor) for a in answers])

    patch.setattr(Leader, "answer", answer)


def nan_let_through(patch):
    real = Frame.apply
    patch.setattr(Usable, "apply", lambda self, rows: rows)
    patch.setattr(
        Frame,
        "apply",
        lambda self, rows: replace(
            out := real(self, replace(rows, y=rows.y.nan_to_num())),
            y=out.y + 0 * rows.y[: len(out)],
        ),
    )


def row_counted_twice(patch):
    real = Sweep.add
    patch.setattr(
        Sweep,
        "add",
        lambda self, rows: (
            (real(self, rows), real(self, rows[:1])) if rows.y[0] > 20 else real(self, rows)
        ),
    )


def uncharged_release(patch):
    real = PrivacyLedger._charge
    patch.setattr(
        PrivacyLedger,
        "_charge",
        lambda self, entry, release: release.stage == "whiten" or real(self, entry, release),
    )


@pytest.mark.parametrize(
    ("plant", "target", "message"),
    [
        (halved_noise, 50.0, "times the stated noise"),
        (skipped_clip, 500.0, "Gradient moved by"),
        (exact_count_as_divisor, 50.0, "depends on the rows"),
        (nan_let_through, math.nan, "moved by inf"),
        (row_counted_twice, 50.0, "RowCount moved by 2"),
        (uncharged_release, 50.0, "were charged"),
    ],
)
def test_a_planted_bug_is_caught(plant, target, message, monkeypatch):
    subject = BINARY if plant is nan_let_through else LINEAR
    make, data = subject.make("add-remove"), subject.data()
    planted, without = neighbouring(data, [data[0][0], target], "add-remove")
    assert audit(make, without, planted) == []
    plant(monkeypatch)
    assert any(message in found for found in audit(make, without, planted))
