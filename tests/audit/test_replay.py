"""Record and replay on further neighbours, and on planted bugs in the sums and their charges."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchdpreg.audit.record import record
from torchdpreg.audit.replay import audit, compare
from torchdpreg.audit.subjects import HOSTILE, LARGE, SUBJECTS, neighbouring
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.sweep import Sweep
from torchdpreg.privacy import gate
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.statistics import gradients
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient
from torchdpreg.statistics.views import Sample, Usable

# The command tries fixed hostile rows under each kind of neighbour; these are drawn at random.
CASES = [
    pytest.param(s, kind, id=f"{s.name}-{kind}") for s in SUBJECTS for kind in s.neighbours[:1]
]
LINEAR, _, BINARY, THREE_CLASSES = SUBJECTS[:4]
VALUES = st.one_of(
    st.sampled_from([*HOSTILE, -math.inf, 1e-310, 1e154, 1000.0]), st.floats(), st.floats(-30, 30)
)


@cache
def recorded(subject, kind):
    data = subject.data()
    without = neighbouring(data, [0.0] * len(data), kind)[1]
    return record(lambda: subject.make(kind)().fit(*without))


@pytest.mark.parametrize(("subject", "kind"), CASES)
@settings(max_examples=4)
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
    first, neighbour = recorded(subject, kind), neighbouring(data, planted, kind)[0]
    second = record(lambda: subject.make(kind)().fit(*neighbour), replaying=first)
    assert list(compare(first, second)) == []


@pytest.mark.parametrize(("subject", "kind"), CASES)
def test_the_audited_fits_run_to_their_end(subject, kind):
    recording = recorded(subject, kind)
    assert recording.error is None and len(recording.steps) > 5
    assert not recording.outputs["list of warnings"]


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
    first = record(lambda: LINEAR.make("add-remove")().fit(x, y))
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
        lambda: LINEAR.make("add-remove")().fit(np.r_[x, [centre]], np.r_[y, target]), first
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


def test_a_backbone_s_features_are_never_sampled_by_their_hash():
    # Its rounding can depend on the batch, and the hash would turn that into rows coming and going.
    x = torch.randn(LARGE, generator=torch.Generator().manual_seed(0))
    batches = [(part[:, 1:], part[:, 0] + part[:, 1]) for part in x.split(50_000)]
    fit = record(lambda: LINEAR.make("add-remove")().fit(batches, backbone=torch.nn.Identity()))
    views = [view for step in fit.steps if step.request.view for view in step.request.view.chain()]
    assert fit.error is None and views and not any(isinstance(view, Sample) for view in views)


def test_two_fits_that_fail_alike_are_not_a_pass():
    x, y = LINEAR.data()
    [found] = audit(LINEAR.make("add-remove"), (x, y[:5]), (x[1:], y[:5]))
    assert "the fit failed" in found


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
        if not hasattr(self, "exact"):
            self.exact = float(np.sum(sums[0]))
            self._algorithm = Dividing(self._algorithm, 600 / self.exact)
        real(self, request, sums, rows)

    class Dividing:
        def __init__(self, inner, factor):
            self.inner, self.factor = inner, factor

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
        lambda self, entry, release: len(self.releases) == 3 or real(self, entry, release),
    )


@pytest.mark.parametrize(
    ("plant", "target", "message"),
    [
        (halved_noise, 50.0, "times the stated noise"),
        (skipped_clip, 500.0, "moved by"),
        (exact_count_as_divisor, 50.0, "depends on the rows"),
        (nan_let_through, math.nan, "moved by inf"),
        (row_counted_twice, 50.0, "moved by 2,"),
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
