"""A private head on DINOv2 under Lightning. Afterwards: tensorboard --logdir lightning_logs"""

import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel

from torchdpreg import PrivateLogisticRegression
from torchdpreg.lightning import PrivacyMonitor, PrivateFit


def stripes(rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Made-up images, whose noisy stripes run across or down."""
    labels = torch.arange(rows) % 2
    across = torch.randn(rows, 3, 28, 1).expand(-1, -1, -1, 28)
    images = torch.where(labels.view(-1, 1, 1, 1) == 0, across, across.mT)
    return images + 0.1 * torch.randn_like(images), labels


backbone = AutoModel.from_pretrained("facebook/dinov2-small")
loader = DataLoader(TensorDataset(*stripes(400)), batch_size=64, shuffle=True)

# So few rows need a large epsilon. With thousands, take 1.
head = PrivateLogisticRegression(epsilon=8.0)
Trainer(callbacks=[PrivacyMonitor()]).fit(PrivateFit(head, backbone), loader)
print(head.report())

model = head.to_module(backbone=backbone, per_class=True)
images, labels = stripes(50)
with torch.no_grad():
    print(f"Held-out accuracy: {(model(images).argmax(dim=1) == labels).float().mean():.2f}")
