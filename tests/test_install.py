"""Installed outside the checkout, the package fits a model."""

import shutil
import subprocess

import pytest

from tests.helpers import ROOT, run_python

FIT = """
import sys
sys.path.insert(0, "site")
import torch, torchdpreg
from pathlib import Path
folder = Path(torchdpreg.__file__).resolve().parent
assert folder.parent == Path("site").resolve() and (folder / "py.typed").exists()
x = torch.linspace(-1, 1, 5000)[:, None]
print(round(float(torchdpreg.PrivateLinearRegression(epsilon=1.0, seed=0).fit(x, 3 * x).coef_), 1))
"""


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "torchdpreg", copy / "torchdpreg", ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def install_and_fit(what):
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    run_python("-m", "pip", "install", *offline, "--target", "site", what)
    return run_python("-c", FIT).split()[-1]


def test_from_a_wheel(source):
    run_python("-m", "build", "--wheel", "--no-isolation", source)
    assert install_and_fit(next(source.glob("dist/*.whl"))) == "3.0"


def test_from_a_git_url(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    assert install_and_fit(f"git+{source.as_uri()}") == "3.0"
