"""Fitting a Trainer's other callbacks to a model that does not exist until its last pass."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from lightning.pytorch.callbacks import ModelCheckpoint

# The fit stops by itself and has no weights to average. Older releases lack the last of these.
_IDLE = tuple(
    getattr(callbacks, name)
    for name in ("EarlyStopping", "StochasticWeightAveraging", "WeightAveraging")
    if hasattr(callbacks, name)
)
# The fit stops by itself, a backbone is meant to be in eval mode, and validation is optional. The
# last is torch's warning to Lightning.
_NEEDLESS = (
    r"`max_epochs` was not set|Found \d+ module\(s\) in eval mode"
    r"|You defined a `validation_step` but have no|`isinstance\(treespec, LeafSpec\)`"
)


def ignore_needless_warnings() -> None:
    """Until the `Finisher` leaves, drop the warnings that the user of a fit cannot act on."""
    warnings.filterwarnings("ignore", _NEEDLESS)


def _heed_all_warnings() -> None:
    filters: Any = warnings.filters
    filters[:] = [each for each in filters if getattr(each[1], "pattern", None) != _NEEDLESS]


class Finisher(Callback):
    """Sees that the finished fit is validated and saved, whatever the Trainer's schedule.

    Until then there is no metric, so whatever watches one waits. The Trainer is left as it was.
    """

    def __init__(self, finished: Callable[[], bool]) -> None:
        self._finished, self._undo = finished, ExitStack()
        self._waiting: list[ModelCheckpoint] = []

    @classmethod
    def join(cls, trainer: Any, finished: Callable[[], bool]) -> None:
        """Become the Trainer's last callback, for one fit."""
        cls.leave(trainer)
        self = cls(finished)
        self._set(trainer, "callbacks", [c for c in trainer.callbacks if not isinstance(c, _IDLE)])
        trainer.callbacks.append(self)
        self._undo.callback(_heed_all_warnings)
        self._waiting = [c for c in _checkpointers(trainer) if c.monitor is not None]
        for callback in self._waiting:
            self._set(callback, "save_top_k", 0)

    @classmethod
    def leave(cls, trainer: Any) -> None:
        """Undo every change to the Trainer and its callbacks."""
        for callback in list(trainer.callbacks):
            if isinstance(callback, cls):
                callback._undo.close()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._finished() and trainer.check_val_every_n_epoch not in (None, 1):
            self._set(trainer, "check_val_every_n_epoch", 1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for callback in self._waiting:  # `save_last` is for resuming, and so must not wait.
            callback._save_last_checkpoint(trainer, callback._monitor_candidates(trainer))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.leave(trainer)
        if self._finished():
            for callback in _checkpointers(trainer):
                _save_finished(trainer, callback)

    def on_exception(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.leave(trainer)

    def _set(self, owner: object, name: str, value: object) -> None:
        self._undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)


def _checkpointers(trainer: Trainer) -> list[ModelCheckpoint]:
    return [c for c in trainer.checkpoint_callbacks if isinstance(c, ModelCheckpoint)]


def _save_finished(trainer: Trainer, callback: ModelCheckpoint) -> None:
    metrics, monitor = callback._monitor_candidates(trainer), callback.monitor
    if monitor is None and callback._last_global_step_saved == trainer.global_step:
        return
    if monitor is None or monitor in metrics:
        callback._save_topk_checkpoint(trainer, metrics)
    elif callback.save_top_k != 0:
        warnings.warn(
            f"ModelCheckpoint monitors {monitor!r}, which is not among the metrics "
            f"{sorted(metrics)}. The finished fit is saved all the same.",
            stacklevel=2,
        )
        callback._save_none_monitor_checkpoint(trainer, metrics)
    callback._save_last_checkpoint(trainer, metrics)
