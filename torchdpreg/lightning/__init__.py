"""Fitting under a Lightning Trainer. Nothing else in the package imports Lightning."""

from torchdpreg.lightning.datamodule import RegressionDataModule
from torchdpreg.lightning.fit import PrivateFit
from torchdpreg.lightning.monitor import PrivacyMonitor

__all__ = ["PrivacyMonitor", "PrivateFit", "RegressionDataModule"]
