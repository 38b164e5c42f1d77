"""A private fit described by YAML alone: python lightning_cli.py fit --config lightning_cli.yaml"""

from lightning.pytorch.cli import LightningCLI

from torchdpreg.lightning import PrivateFit

if __name__ == "__main__":
    LightningCLI(PrivateFit)
