"""`fit(checkpoint=...)`, and passes that are tried again without one."""

import errno
import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch
from filelock import FileLock
from torch import nn
from torch.utils.data import DataLoader, Dataset

from benchmarks.cluster import saved_releases
from tests.helpers import (
    COEF,
    EVERY,
    FIXTURES,
    Counting,
    Crash,
    assert_same_model,
    linear_data,
    tensors,
    trainer,
)
from torchdpreg import (
    BudgetExceededError,
    FitWarning,
    PrivacyLedger,
    PrivateGLM,
    PrivateLinearRegression,
    PrivateLogisticRegression,
    StateError,
)
from torchdpreg.algorithms.survey import count
from torchdpreg.cli import main
from torchdpreg.estimators import checkpoint_file
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.paper import LearnGaussianHD
from torchdpreg.passes import session
from torchdpreg.passes.leader import Leader
from torchdpreg.privacy import ledger as ledgers
from torchdpreg.sklearn import PrivateRegressor

X, Y = linear_data(3000)
TABLE = pd.DataFrame(X, columns=list("abc")).assign(
    town=np.array(["Oslo", "Bergen", "Bodø"])[np.arange(3000) % 3], y=Y, z=np.abs(Y), w=1.0
)
PATH = Path("fit.ckpt")


def new(**more):
    return PrivateLinearRegression(**{"epsilon": 1.0, "seed": 0} | more)


def capped(epsilon=1.0):
    return PrivacyLedger(epsilon=epsilon, path="ledger.json")


@contextmanager
def interrupted(owner, name, call, after=False):
    """A block that Ctrl-C ends, just before or after that call of a function."""
    real, calls = getattr(owner, name), iter(range(1, 10**6))

    def stand_in(*arguments):
        now = next(calls) == call
        result = None if now and not after else real(*arguments)
        if now:
            raise KeyboardInterrupt
        return result

    with patch.object(owner, name, stand_in), pytest.raises(KeyboardInterrupt):
        yield


def crash(model, *data, request=3, **options):
    with interrupted(Leader, "answer", request):
        model.fit(*data or (X, Y), checkpoint=PATH, **options)


@pytest.fixture
def many_passes(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    monkeypatch.setattr(session, "RETRY_WAITS", (0, 0, 0))


@pytest.mark.parametrize("subject", EVERY, ids=lambda subject: subject.name)
def test_the_same_call_finishes_the_fit_and_then_returns_it(subject):
    make, data = subject.make(subject.neighbours[0]), subject.data()
    crash(make(), *data)
    whole, model = make().fit(*data), make().fit(*data, checkpoint=PATH)
    assert_same_model(model, whole)
    assert model.ledger.epsilon() == pytest.approx(whole.ledger.epsilon())
    saved = PATH.read_bytes()
    for again in (make(), model):
        assert_same_model(again.fit(*data, checkpoint=PATH), model, rtol=0)
        assert len(again.ledger.entries) == 1 and again.ledger.entries == model.ledger.entries
    assert PATH.read_bytes() == saved and os.listdir() == [PATH.name]


@pytest.mark.parametrize("after", [False, True])
@pytest.mark.parametrize(
    "step",
    [
        (checkpoint_file, "write_new"),
        (ledgers, "write_atomically"),
        (checkpoint_file, "put_in_place"),
    ],
    ids=lambda step: step[1],
)
def test_a_crash_at_any_write_costs_nothing_on_a_cap_with_no_room_to_spare(step, after):
    data = (TABLE[["a", "town"]], TABLE.y)
    with patch.object(Leader, "answer", autospec=True, side_effect=Leader.answer) as answer:
        whole = new().fit(*data)
    # The reservation, the release of levels and those around it, and the last release.
    for call in (1, 2, 3, 4, answer.call_count + 1):
        for path in (PATH, Path("ledger.json")):
            path.unlink(missing_ok=True)
        ledger = capped()
        with interrupted(*step, call, after):
            new(ledger=ledger).fit(*data, checkpoint=PATH)
        assert saved_releases(PATH) <= {release.id for release in capped().releases}
        assert_same_model(new(ledger=capped()).fit(*data, checkpoint=PATH), whole)
        (entry,) = capped().entries
        assert len(entry.releases) == len(whole.ledger.releases) and capped().epsilon() <= 1


def test_a_torn_write_is_removed_unread():
    with interrupted(ledgers, "write_atomically", 4):
        new(ledger=capped()).fit(X, Y, checkpoint=PATH)
    hidden = Path(".fit.ckpt.next")
    hidden.write_bytes(hidden.read_bytes()[:-30])
    assert_same_model(new(ledger=capped()).fit(X, Y, checkpoint=PATH), new().fit(X, Y))
    assert not hidden.exists()


def test_a_full_disk_costs_no_budget():
    with (
        patch("torchdpreg.durable._fill", side_effect=OSError(errno.ENOSPC, "full")),
        pytest.raises(OSError, match="full"),
    ):
        (model := new()).fit(X, Y, checkpoint=PATH)
    assert not model.ledger.entries and not os.listdir()


def test_an_old_copy_cannot_spend_one_reservation_twice():
    crash(new(ledger=capped(1.6), seed=None), request=1)
    shutil.copy(PATH, "copy")
    epsilons = []
    for _ in range(2):
        epsilons.append(
            new(ledger=capped(1.6), seed=None).fit(X, Y, checkpoint=PATH).report().epsilon
        )
        shutil.copy("copy", PATH)
    assert epsilons == pytest.approx([1.0, 1.45], abs=0.02)
    with pytest.raises(BudgetExceededError):
        new(ledger=capped(1.6), seed=None).fit(X, Y, checkpoint=PATH)
    assert PATH.read_bytes() == Path("copy").read_bytes()


def test_another_ledger_is_not_charged_for_the_checkpoints_spend():
    new(ledger=capped(3.0)).fit(X, Y, checkpoint=PATH)
    for ledger, error in [
        (PrivacyLedger(path="other.json"), StateError),
        (PrivacyLedger(epsilon=0.5), BudgetExceededError),
    ]:
        with pytest.raises(error):
            new(ledger=ledger).fit(X, Y, checkpoint=PATH)
        assert not ledger.entries


def test_a_pattern_passes_over_the_checkpoint():
    TABLE[["a", "y"]].to_csv("rows.csv", index=False)
    crash(new(), "*", "y")
    assert_same_model(new().fit("*", "y", checkpoint=PATH), new().fit("rows.csv", "y"))


def test_a_new_ledger_learns_all_that_the_old_one_knew():
    model = new(ledger=PrivacyLedger()).fit(X, Y)
    crash(model)
    assert model.coef_ is not None
    assert len(new().fit(X, Y, checkpoint=PATH).ledger.entries) == 2


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: new(curves=True), {"sample_weight": "w", "public": TABLE[:40].assign(a=0.5)}),
        (lambda: PrivateGLM(epsilon=1.0, seed=0, family="tweedie"), {"exposure": "w"}),
        (lambda: new(rows_per_person=2), {"person": "y", "na_values": {"a": [999]}}),
    ],
)
def test_tables_and_files_resume(make, options):
    TABLE.to_csv("rows.csv", index=False)
    for request in (2, 6):
        crash(make(), "rows.csv", "z", request=request, **options)
    model = make().fit("rows.csv", "z", checkpoint=PATH, **options)
    assert_same_model(model, make().fit("rows.csv", "z", **options))
    assert_same_model(model.fit("rows.csv", "z", checkpoint=PATH, **options), model)


def test_a_head_resumes_on_its_own_backbone_alone():
    def head():
        weights = {"no": 1, "yes": 2}
        return PrivateLogisticRegression(
            epsilon=1.0, seed=0, classes=["no", "yes"], class_weight=weights
        )

    torch.manual_seed(0)
    ours, other = (nn.Sequential(*(nn.Linear(3, 3) for _ in range(3))) for _ in range(2))
    data = (torch.tensor(X).float(), np.where(Y > 4, "yes", "no"))
    crash(head(), *data, backbone=ours)
    with pytest.raises(StateError, match="its backbone"):
        head().fit(*data, backbone=other, checkpoint=PATH)
    model = head().fit(*data, backbone=ours, checkpoint=PATH)
    assert_same_model(model, head().fit(*data, backbone=ours))
    with pytest.warns(FitWarning, match="weights differ"):
        head().fit(*data, backbone=ours[:2] + other[2:], checkpoint=PATH)


def test_a_fit_goes_on_as_it_was_planned_whatever_now_holds_its_rows(many_passes):
    crash(new(), Counting(X, Y), request=9)
    assert_same_model(new().fit(X, Y, checkpoint=PATH), new().fit(Counting(X, Y)))


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("model", "changes", "cause"),
    [
        (new(epsilon=2.0), {}, "its epsilon"),
        (new(seed=None), {}, "its seed"),
        (new(neighbours="replace"), {}, "its neighbours"),
        (new(curves=True), {}, "its curves"),
        (new(), {"y": "z"}, "its target"),
        (new(), {"features": ["a", "c"]}, "its columns"),
        (new(), {"public": TABLE[:9].copy()}, "its public rows"),
        (PrivateGLM(epsilon=1.0, seed=0), {}, "is of a PrivateLinearRegression"),
    ],
    ids=str,
)
def test_another_fits_checkpoint_is_refused_and_nothing_changes(model, changes, cause, finished):
    call = {"X": TABLE, "y": "y", "features": ["a", "b"], "checkpoint": PATH}
    crash(new(), TABLE, "y", features=["a", "b"])
    if finished:
        new().fit(**call)
    saved = PATH.read_bytes()
    with pytest.raises(StateError, match=cause):
        model.fit(**call | changes)
    assert PATH.read_bytes() == saved and not model.ledger.entries and model.coef_ is None


def test_an_argument_that_no_fitted_model_keeps_is_compared_too():
    LearnGaussianHD(epsilon=50.0, kappa=10.0, seed=0).fit(X, checkpoint=PATH)
    with pytest.raises(StateError, match="its kappa"):
        LearnGaussianHD(epsilon=50.0, kappa=20.0, seed=0).fit(X, checkpoint=PATH)


@pytest.mark.parametrize("finished", [False, True])
def test_a_damaged_or_foreign_file_is_refused_and_left_as_it_is(finished):
    crash(new())
    if finished:
        new().fit(X, Y, checkpoint=PATH)
    good, middle = PATH.read_bytes(), PATH.read_bytes().index(b"sha256") + 20
    torch.save(new().fit(X, Y).state_dict(), "state.pt")
    torch.save(nn.Linear(1, 1), "module.pt")
    foreign = [b"", b"name\nZzyzx\n", *(Path(n).read_bytes() for n in ("state.pt", "module.pt"))]
    for content in (*foreign, good[: len(good) // 2], good[:middle] + b"?" + good[middle + 1 :]):
        PATH.write_bytes(content)
        with pytest.raises(StateError, match=r"fit\.ckpt is damaged, or is not") as caught:
            (model := new()).fit(X, Y, checkpoint=PATH)
        assert PATH.read_bytes() == content and not model.ledger.entries
        assert "Zzyzx" not in str(caught.value) and caught.value.__context__ is None


@pytest.mark.parametrize(
    ("path", "error"), [(".", ValueError), ("missing/fit.ckpt", ValueError), (True, TypeError)]
)
def test_a_wrong_path_is_refused_before_any_spend(path, error):
    with pytest.raises(error, match="checkpoint must"):
        (model := new()).fit(X, Y, checkpoint=path)
    assert not model.ledger.entries


def test_two_fits_cannot_use_one_checkpoint(monkeypatch):
    monkeypatch.setattr(checkpoint_file, "PATIENCE", 0)
    with FileLock(".fit.ckpt.lock"), pytest.raises(StateError, match="Another fit"):
        new().fit(X, Y, checkpoint=PATH)


def test_a_trainers_checkpoint_is_finished_by_fit_and_stays_a_trainers():
    rows = RegressionDataModule.from_tensors(X, Y, batch_size=300)
    with pytest.raises(OSError, match="crash"):
        trainer(callbacks=[Crash(path=PATH)]).fit(PrivateFit(new()), rows)
    assert_same_model(model := new().fit(X, Y, checkpoint=PATH), new().fit(X, Y))
    assert_same_model(PrivateFit.load_from_checkpoint(PATH).estimator, model)
    runner = trainer()
    runner.fit(module := PrivateFit(new()), rows, ckpt_path=PATH, weights_only=True)
    assert module.estimator.ledger.entries == model.ledger.entries
    runner.save_checkpoint("finished.ckpt")
    with pytest.raises(StateError, match="load_from_checkpoint"):
        new().fit(X, Y, checkpoint="finished.ckpt")


@pytest.mark.parametrize("name", ["v1", "v2", "v6", "v6-finished"])
def test_each_stored_version_resumes(name, request):
    shutil.copy(FIXTURES / f"checkpoint-{name}.ckpt", PATH)
    public = linear_data(30, seed=1) if "v6" in name else None
    if name == "v2":
        request.getfixturevalue("many_passes")
    model = new().fit(X, Y, public=public, checkpoint=PATH)
    assert model.coef_.tolist() == pytest.approx(COEF, abs=0.15)
    assert model.ledger.epsilon() == pytest.approx(1.0) and len(model.ledger.entries) == 1


def test_scikit_learn_resumes():
    crash(PrivateRegressor(epsilon=1.0, seed=0))
    model = PrivateRegressor(epsilon=1.0, seed=0).fit(X, Y, checkpoint=PATH)
    assert_same_model(model.model_, new().fit(X, Y))
    assert model.ledger_.epsilon() == pytest.approx(1.0)


def test_the_command_goes_on_and_never_replaces_another_file(capsys, caplog):
    TABLE[["a", "town", "y"]].to_csv("rows.csv", index=False)
    command = (
        "fit rows.csv --target y --epsilon 1 --ledger ledger.json --checkpoint fit.ckpt --json"
    )
    command = [*command.split(), "--plot", "plot.png", "--output"]
    ledger = capped()
    with interrupted(Leader, "answer", 4):
        main([*command, "model"])
    assert main([*command, "fit.ckpt", "--overwrite"]) == 2
    assert main([*command, "model"]) == 0
    printed, model = capsys.readouterr().out, Path("model").read_bytes()
    Path("plot.png").unlink()  # As if it was killed between the two.
    for _ in range(2):
        assert main([*command, "model"]) == 0
        again = capsys.readouterr()
        assert again.out == printed and "nothing was spent" in caplog.text
    assert "plot.png was left as it is" in again.err and Path("model").read_bytes() == model
    Path("notes").write_text("mine")
    assert main([*command, "notes"]) == 2 and Path("notes").read_text() == "mine"
    assert len(ledger.entries) == 1


class Flaky(Counting):
    """Batches that fail half-way through some of their passes."""

    def __init__(self, failing, error=OSError):
        super().__init__(X, Y)
        self.failing, self.error = failing, error

    def __iter__(self):
        for i, batch in enumerate(super().__iter__()):
            if i == 3 and self.passes in self.failing:
                raise self.error("The disk is away.")
            yield batch


def test_a_pass_that_fails_is_tried_again_and_counts_no_row_twice(many_passes, caplog):
    model = new().fit(Flaky({7, 8, 12}))
    assert_same_model(model, new().fit(Counting(X, Y)))
    assert model.ledger.epsilon() == pytest.approx(1.0) and len(caplog.records) == 3


@pytest.mark.parametrize(
    ("error", "options", "passes"),
    [(OSError, {}, 10), (KeyError, {}, 7), (OSError, {"checkpoint": PATH}, 7)],
)
def test_only_a_few_os_errors_are_tried_again(error, options, passes, many_passes):
    with pytest.raises(error, match="disk is away"):
        new().fit(rows := Flaky(range(7, 99), error), **options)
    assert rows.passes == passes


def test_a_loader_is_tried_again_through_its_backbone(many_passes):
    class Images(Dataset):
        def __init__(self, failures):
            self.failures = failures

        def __len__(self):
            return len(X)

        def __getitem__(self, i):
            if i == 2500 and self.failures:
                raise self.failures.pop()
            return tensors(X[i], Y[i])

    fits = (
        new().fit(DataLoader(Images(failures), 100), backbone=nn.Tanh())
        for failures in ([OSError] * 2, [])
    )
    assert_same_model(*fits)


@pytest.mark.parametrize("disguised", [False, True])
def test_a_stream_that_cannot_start_again_is_not_tried_again(disguised, many_passes):
    def read(i):
        if i == 3:
            raise OSError("The disk is away.")
        return X[i::6], Y[i::6]

    class Disguised:
        def __iter__(self):
            for batch in rest:  # noqa: UP028
                yield batch

    rest = map(read, range(6))  # It goes on after an error, with the rows that follow.
    with pytest.raises(OSError, match="disk is away"):
        (model := new()).fit(Disguised() if disguised else rest, cache=True)
    assert not model.ledger.releases


def test_a_parquet_file_that_is_away_for_a_moment_is_read_again(many_passes):
    TABLE[["a", "b", "y"]].to_parquet("rows.parquet")
    real, calls = pq.ParquetFile.iter_batches, iter(range(999))

    def read(*arguments, **options):
        if next(calls) == 5:
            raise OSError(errno.EIO, "Input/output error")
        return real(*arguments, **options)

    with patch.object(pq.ParquetFile, "iter_batches", read):
        model = new().fit("rows.parquet", "y")
    assert next(calls) > 6
    assert_same_model(model, new().fit("rows.parquet", "y"))
