model:
  estimator:
    class_path: torchdpreg.PrivateLinearRegression
    init_args:
      epsilon: 1.0
      ledger:
        class_path: torchdpreg.PrivacyLedger
        init_args:
          epsilon: 3.0
          path: ledger.json
data:
  # For your own table: RegressionDataModule.from_files, with `paths` and `target`.
  class_path: torchdpreg.lightning.RegressionDataModule.synthetic
  init_args:
    rows: 20000
    features: 5
trainer:
  devices: 1
  callbacks:
    - class_path: torchdpreg.lightning.PrivacyMonitor
