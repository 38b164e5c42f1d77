"""Fit a head privately, fine-tune the whole network with Opacus, and report one total.

Needs the `opacus` extra.
"""

import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchdpreg import PrivacyLedger, PrivateLogisticRegression

X = torch.randn(12_000, 8)
y = (X[:, 0] * X[:, 1] + X[:, 2] > 0).long() + (X[:, 3] > 1).long()
loader = DataLoader(TensorDataset(X[:10_000], y[:10_000]), batch_size=500)


def accuracy(network: nn.Module) -> float:
    with torch.no_grad():
        return float((network(X[10_000:]).argmax(dim=1) == y[10_000:]).float().mean())


ledger = PrivacyLedger(epsilon=3.0, delta=1e-6)
backbone = nn.Sequential(nn.Linear(8, 32), nn.ReLU())
head = PrivateLogisticRegression(epsilon=1.0, classes=range(3), ledger=ledger)
head.fit(loader, backbone=backbone)
model = nn.Sequential(backbone, head.to_linear().requires_grad_())
print(f"The head alone:   accuracy {accuracy(model):.1%}, epsilon {ledger.epsilon():.2f}")

engine = PrivacyEngine()
model, optimiser, loader = engine.make_private(
    module=model,
    optimizer=torch.optim.SGD(model.parameters(), lr=0.5),
    data_loader=loader,
    noise_multiplier=2.0,
    max_grad_norm=1.0,
)
try:
    for _ in range(8):
        for inputs, labels in loader:
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimiser.step()
finally:  # Steps that were taken are spent, even if training fails.
    ledger.record_opacus(engine.accountant)
print(f"After fine-tuning: accuracy {accuracy(model):.1%}, epsilon {ledger.epsilon():.2f} in all")
