"""A LightningModule that fits any of the estimators."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from torchdpreg.algorithms.public.check import PUBLIC_PASSES
from torchdpreg.data.declared import Declared, Levels, NaValues
from torchdpreg.data.labels import by_name
from torchdpreg.data.loading.backbone import checked_backbone, embed_rows, features_of
from torchdpreg.data.loading.batches import inputs_and_target, only_entry
from torchdpreg.data.loading.forms import targets_beside
from torchdpreg.data.loading.predicting import texts_in
from torchdpreg.data.loading.probe import takes_text
from torchdpreg.data.loading.texts import is_numeric
from torchdpreg.data.loading.tokens import as_fitted
from torchdpreg.data.schema import Schema
from torchdpreg.data.spool import Cache
from torchdpreg.estimators import checkpoint, driving
from torchdpreg.estimators.base import Estimator, job_of
from torchdpreg.estimators.released import record_of
from torchdpreg.estimators.resuming import check_same_fit
from torchdpreg.lightning.callbacks import Finisher, ignore_needless_warnings
from torchdpreg.lightning.checkpoint import erase_batch_counts
from torchdpreg.lightning.epochs import (
    Batch,
    Epochs,
    check_trainer,
    passes_left,
    ranks_of,
    would_be_sharded,
)
from torchdpreg.lightning.metrics import exposures_in, metrics_of
from torchdpreg.lightning.recipes import from_recipe, recipe_of, without_modules
from torchdpreg.passes.agree import RankMode
from torchdpreg.passes.history import History
from torchdpreg.passes.session import Session


class PrivateFit(LightningModule):
    """Runs `estimator.fit` under a Trainer: an epoch is a pass, and it stops by itself.

    `validate` and `test` log metrics that are NOT private: run them on rows that you may publish.

    Args:
        estimator: any torchdpreg estimator. It is fitted in place.
        backbone: a frozen module, or a function that calls one, to run on X first.
        sample_weight, exposure: the names of the columns of X that hold them.
        public, levels, categorical, na_values, person, day_first, cache, ranks: as for
            `estimator.fit`. A resumed fit needs the same public rows.
    """

    # Whether the backbone takes text, once a batch has made that matter.
    _text: bool | None = None
    # For a module that was saved whole before there was a choice.
    _public: Any = None

    def __init__(
        self,
        estimator: Estimator,
        backbone: Callable[..., Any] | None = None,
        *,
        sample_weight: str | None = None,
        exposure: str | None = None,
        public: Any = None,
        levels: Levels | None = None,
        categorical: Sequence[str | int] | None = None,
        na_values: NaValues | None = None,
        person: str | int | None = None,
        day_first: bool | None = None,
        cache: Cache | None = None,
        ranks: RankMode = "auto",
    ) -> None:
        super().__init__()
        if isinstance(estimator, Mapping):  # From `load_from_checkpoint`.
            estimator = from_recipe(estimator)
        if not isinstance(estimator, Estimator):
            raise TypeError(
                f"PrivateFit takes a torchdpreg estimator, not {type(estimator).__name__}."
            )
        module = None if backbone is None else checked_backbone(backbone)
        if ranks == "local":
            raise ValueError("Under a Trainer all ranks share one fit, so ranks cannot be 'local'.")
        self.estimator, self.backbone = estimator, module
        self._options: dict[str, Any] = {
            "levels": levels,
            "person": person,
            "day_first": day_first,
            "cache": cache,
        }
        self._options |= {"categorical": categorical, "na_values": na_values}
        self._options |= {"sample_weight": sample_weight, "exposure": exposure}
        self._ranks, self._public = ranks, public
        self.automatic_optimization = False
        # DDP and ModelCheckpoint both need a parameter and its optimiser. Nothing reads it.
        self.placeholder = nn.Parameter(torch.zeros(()))
        self._epochs: Epochs | None = None
        self._session: Session | None = None
        self._resumed: checkpoint.Progress | None = None
        self._passes: int | None = None
        # Passes that the first epoch makes beyond its own.
        self._extra_passes = 0

    def forward(self, x: Any) -> Any:
        """The estimator's output on the backbone's features. Gradients flow through both."""
        if self.backbone is not None:
            width = record_of(self.estimator).schema.width
            x = features_of(self.backbone, self._inputs(self.backbone, x), width)
        return self.estimator(x)

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning gives some of its warnings before it calls any hook.
        if name == "trainer" and isinstance(value, Trainer) and value.state.fn == "fit":
            ignore_needless_warnings()
        super().__setattr__(name, value)

    def save_hyperparameters(self, *args: Any, frame: Any = None, **options: Any) -> None:
        """As Lightning's, but no module is pickled, so checkpoints load with `weights_only`."""
        here: Any = inspect.currentframe()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Attribute .* is an instance of `nn.Module`")
            super().save_hyperparameters(*args, frame=frame or here.f_back, **options)
        for saved in (self.hparams, getattr(self, "_hparams_initial", {})):
            without_modules(saved)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def setup(self, stage: str) -> None:
        # Each rank gets the same buffers from the fit itself, and DDP must not wait to copy them.
        self._ddp_params_and_buffers_to_ignore = [
            name for name, _ in self.estimator.named_buffers("estimator")
        ]
        if stage != "fit":
            return
        self._close()
        self._session = self._resumed = None
        check_trainer(self.trainer, self)
        # Lightning's own sampler pads with repeated rows, and a rank with no batch would leave
        # the others waiting. So the loader is replaced before Lightning looks at it.
        source = self.trainer.fit_loop._data_source
        loader = source.dataloader()
        mode = (
            "replicated"
            if self._ranks == "auto" and would_be_sharded(self.trainer, loader)
            else self._ranks
        )
        options = dict(self._options)
        reading: dict[str, Any] = {
            name: options.pop(name, None) for name in ("cache", "sample_weight", "exposure")
        }
        job, group = job_of(self.estimator), ranks_of(self.trainer)
        reading |= {"backbone": self.backbone, "declared": Declared.of(**options)}
        feed = driving.open_feed(job, loader, None, group, mode, **reading)
        self._public_rows = driving.open_public(job, self._public, feed, group, given=[loader])
        self._schema: Schema = feed.schema
        self._reading = feed.settings
        source.instance = self._epochs = Epochs(feed, group)
        Finisher.join(self.trainer, self._finished)

    def on_train_start(self) -> None:
        progress, fitted = self._resumed, self.estimator.rows_ is not None
        if progress is None and self.trainer.ckpt_path is not None and fitted:
            self._close()  # The checkpoint is of a finished fit.
            self.trainer.should_stop = True
            return
        exact = self.backbone is None
        self._job = job = driving.with_public(job_of(self.estimator), self._public_rows, exact)
        self._passes = passes_left(self.trainer) if progress is None else progress.passes
        if progress is None:  # Otherwise the fit is paid for.
            driving.check_ledgers(job, ranks_of(self.trainer))
        elif self._epochs is not None and (feed := self._epochs.feed) is not None:
            check_same_fit(progress, job, feed)
            self._schema = feed.schema
        self._extra_passes = 0
        if self._passes is not None:
            if self._passes < job.least_passes(None):
                raise self._too_few_epochs()
            # A table's survey must not make too few of the epochs that are enough for numbers.
            least = job.least_passes(self._schema) + PUBLIC_PASSES * (job.public is not None)
            self._extra_passes = max(least - self._passes, 0)
            self._passes += self._extra_passes
        self._session = driving.start(
            job,
            self._schema,
            ranks_of(self.trainer),
            exact=exact,
            passes=self._passes or math.inf,
            resume=None if progress is None else (progress.entry_id, progress.history),
            remember=True,
        )
        self._resumed = None

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        session = self._session
        if session is None or session.result is not None:
            return
        if batch.first:  # However Lightning came to start the loader again, the sums start again.
            session.begin_pass()
        if batch.rows is not None:
            session.add(batch.rows)
        if not batch.last:
            return
        self._end_epoch(session)
        optimiser: Any = self.optimizers()
        optimiser.step()  # Moves global_step, which so counts passes and not batches.
        if session.result is not None:
            self._close()
            driving.finish(self._job, self._schema, session, reading=self._reading)
            self.trainer.should_stop = True

    def on_fit_end(self) -> None:
        never_began = (
            self._session is None and self._epochs is not None and self._epochs.feed is not None
        )
        finished_before = self.trainer.ckpt_path is not None and self._resumed is None
        self._close()
        Finisher.leave(self.trainer)
        if never_began and not finished_before:
            raise self._too_few_epochs()
        if self._session is not None and self._session.result is None:
            raise RuntimeError(
                "The Trainer stopped before the private fit had finished, so the estimator was not "
                "changed, and its budget stays spent. Resume from a checkpoint with ckpt_path=, "
                "and enough max_epochs."
            )

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        fitting = self.trainer.state.fn == "fit"
        if not fitting or self._finished():
            self._evaluate("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        predict: Callable[[Any], Any] = getattr(self.estimator, "predict", self.estimator)
        return predict(self._features(inputs_and_target(batch)[0]))

    def on_save_checkpoint(self, saved: dict[str, Any]) -> None:
        erase_batch_counts(saved.get("loops", {}))
        session, progress = self._session, self._resumed
        if session is not None and session.result is None:
            history = session.leader.history if session.leader else None
            settings = self._job.settings
            progress = checkpoint.Progress(
                session.entry.id, self._passes, self._schema, settings, history or History()
            )
        saved[checkpoint.KEY] = checkpoint.pack(progress)
        recipe = recipe_of(self.estimator)
        if recipe is not None and "estimator" in inspect.signature(type(self)).parameters:
            key = self.CHECKPOINT_HYPER_PARAMS_KEY
            saved[key] = {"estimator": recipe, **saved.get(key, {})}

    def on_load_checkpoint(self, saved: dict[str, Any]) -> None:
        progress = checkpoint.unpack(saved.get(checkpoint.KEY))
        self._resumed = None if progress is None or progress.finished else progress

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_session": None, "_epochs": None, "_job": None}

    def _end_epoch(self, session: Session) -> None:
        session.end_pass()
        feed = None if self._epochs is None else self._epochs.feed
        if feed is None:
            return
        feed.settle(session.schema)
        while self._extra_passes and session.result is None:
            self._extra_passes -= 1
            session.begin_pass()
            for rows in feed:
                session.add(rows)
            session.end_pass()
            feed.settle(session.schema)

    def _features(self, x: Any) -> Any:
        if self.backbone is None:
            return only_entry(x)
        # It must forget these rows too, since a checkpoint may follow.
        width = record_of(self.estimator).schema.width
        x = as_fitted(self.backbone, self._inputs(self.backbone, x))
        return embed_rows(self.backbone, x, width, private=False)

    def _inputs(self, backbone: nn.Module, x: Any) -> Any:
        if is_numeric(x):
            return x
        self._text = takes_text(backbone, x) if self._text is None else self._text
        return texts_in(x, record_of(self.estimator).text_column) if self._text else x

    def _finished(self) -> bool:
        return self._session is not None and self._session.result is not None

    def _evaluate(self, prefix: str, batch: Any) -> None:
        if self.estimator.rows_ is None and prefix == "val":
            return
        x, y = inputs_and_target(batch)
        y = y if self.backbone is None else targets_beside(x, y)
        loader = getattr(self.trainer, f"{prefix}_dataloaders")
        y = by_name(y, getattr(self.estimator, "classes_", None), loader)
        exposures = exposures_in(self.estimator, x, self._options.get("exposure"))
        for name, values in metrics_of(self.estimator, self._features(x), y, exposures).items():
            usable: Tensor = values[values.isfinite()]
            if len(usable):
                self.log(f"{prefix}/{name}", usable.mean(), batch_size=len(usable), sync_dist=True)
        # Lightning's own step counts the training batches, which would give away the row count.
        self.log("step", float(self.global_step), batch_size=1, sync_dist=True)

    def _too_few_epochs(self) -> ValueError:
        return ValueError(
            f"This fit may need {job_of(self.estimator).least_passes(None)} passes, and the "
            "Trainer's max_epochs or max_steps leaves fewer. Raise it, or leave it unset: the fit "
            "stops by itself."
        )

    def _close(self) -> None:
        if self._epochs is not None:
            self._epochs.close()
        if self._session is not None:
            self._session.close()
