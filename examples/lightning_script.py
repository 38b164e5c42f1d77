"""An ordinary Lightning script. Afterwards: tensorboard --logdir lightning_logs"""

from lightning.pytorch import Trainer

from torchdpreg import PrivateLinearRegression
from torchdpreg.lightning import PrivacyMonitor, PrivateFit, RegressionDataModule

# For your own rows: RegressionDataModule.from_files("rows.parquet", target="y")
data = RegressionDataModule.synthetic(100_000, 10, mean=1e4, condition=1e6)
model = PrivateLinearRegression(epsilon=1.0)

Trainer(callbacks=[PrivacyMonitor()]).fit(PrivateFit(model), data)

print(model.summary())
print(f"Greatest error in a coefficient: {(model.coef_ - data.dataset.coef).abs().max():.4f}")
