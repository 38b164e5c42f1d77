"""A callback that logs the privacy spend."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.plot import can_plot
from torchdpreg.estimators.regression import Regression, picture_of
from torchdpreg.estimators.spend_log import SpendLog
from torchdpreg.lightning.fit import PrivateFit


class PrivacyMonitor(Callback):
    """Logs the spend after each release, and the report at the end, to every logger.

    The scalars are `privacy/epsilon`, `privacy/delta`, `privacy/mu`, `privacy/budget_left` and
    `privacy/spend/<stage>`. A logger that takes no text gets the report as a hyperparameter.
    With matplotlib installed, TensorBoard also gets a regression's `plot()`, as `model/plot`.
    """

    def __init__(self) -> None:
        self._log: SpendLog | None = None
        self._finished = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not isinstance(pl_module, PrivateFit):
            raise TypeError("PrivacyMonitor watches a PrivateFit. Other modules are not private.")

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        session, estimator = pl_module._session, pl_module.estimator
        if not batch.last or session is None or not trainer.is_global_zero or self._finished:
            return

        def log_scalars(scalars: dict[str, float], step: int) -> None:
            for logger in trainer.loggers:
                logger.log_metrics(scalars, step)

        def log_text(tag: str, text: str, step: int) -> None:
            for logger in trainer.loggers:
                experiment: Any = getattr(logger, "experiment", None)
                if hasattr(experiment, "add_text"):
                    experiment.add_text(tag, text, step)
                else:
                    logger.log_hyperparams({tag: text})

        if self._log is None:
            self._log = SpendLog(
                estimator.ledger, session.entry.id, estimator.delta, log_scalars, log_text
            )
        self._finished = session.result is not None
        self._log.update(estimator.report() if self._finished else None)
        if self._finished:
            _log_figure(trainer, estimator)
        for logger in trainer.loggers:
            logger.save()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log, self._finished = None, False

    def __getstate__(self) -> dict[str, Any]:
        return {"_log": None, "_finished": False}


def _log_figure(trainer: Trainer, estimator: Estimator) -> None:
    """At the number of fits in the ledger, as the step: a batch count would give away the rows."""
    experiments: list[Any] = [getattr(logger, "experiment", None) for logger in trainer.loggers]
    writers = [each for each in experiments if hasattr(each, "add_figure")]
    if writers and can_plot() and isinstance(estimator, Regression):
        figure = picture_of(estimator).draw()
        for writer in writers:
            writer.add_figure("model/plot", figure, len(estimator.ledger.entries), close=False)
