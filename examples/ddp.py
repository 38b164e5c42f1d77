"""One fit on two processes: each sums its own rows, and the noise is drawn once."""

from lightning.pytorch import Trainer

from torchdpreg import PrivacyLedger, PrivateLinearRegression
from torchdpreg.lightning import PrivacyMonitor, PrivateFit, RegressionDataModule

if __name__ == "__main__":
    data = RegressionDataModule.synthetic(200_000, 10, mean=1e4, condition=1e6)
    # The file outlives the job, so running this again adds to the spend.
    model = PrivateLinearRegression(epsilon=1.0, ledger=PrivacyLedger(path="ledger.json"))
    trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", callbacks=[PrivacyMonitor()])
    trainer.fit(PrivateFit(model), data)
    if trainer.is_global_zero:
        print(model.report())
