"""Each example, run as a user would. Their noise is not seeded, so the bounds are very loose."""

import gzip
import re
import runpy

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import ROOT, run_python
from tests.pretrained import downloaded
from torchdpreg import PrivacyLedger


def run(name, *arguments):
    return run_python(ROOT / "examples" / f"{name}.py", *arguments)


def test_diamonds():
    output = run("diamonds")
    private, plain = map(float, re.findall(r"private: +(\S+)", output))
    assert plain == pytest.approx(0.917, abs=0.001) and private > 0.5
    assert "epsilon 1, delta 1e-06" in output


def test_huggingface_from_text_to_a_saved_model_and_back(capsys):
    downloaded("sentence-transformers/all-MiniLM-L6-v2")
    held = runpy.run_path(ROOT / "examples" / "huggingface.py")
    assert "epsilon 8, delta 1e-06" in capsys.readouterr().out
    texts, labels, loaded = held["texts"][:100], held["labels"][:100], held["classify"].model
    tokens = held["tokenizer"](texts, padding=True, return_tensors="pt")
    found = loaded(**tokens).logits.softmax(dim=1)
    expected = held["head"].predict_proba(tokens, backbone=held["model"].bert)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
    assert (found.argmax(dim=1).numpy() == labels).mean() > 0.7


def test_lightning_images_logs_the_spend(capsys, tmp_path):
    downloaded("facebook/dinov2-small")
    runpy.run_path(ROOT / "examples" / "lightning_images.py")
    assert float(re.search(r"accuracy: (\S+)", capsys.readouterr().out)[1]) > 0.7
    events = EventAccumulator(str(tmp_path / "lightning_logs" / "version_0")).Reload()
    assert events.Scalars("privacy/epsilon")[-1].value == pytest.approx(8.0, rel=0.01)


def test_ddp_charges_one_fit():
    assert run("ddp").count("Guarantee") == 1
    assert PrivacyLedger(path="ledger.json").epsilon() == pytest.approx(1.0)


def test_opacus_finetune_reports_a_larger_total():
    head, total = map(float, re.findall(r"epsilon (\d\.\d+)", run("opacus_finetune")))
    assert head == 1.0 and 1.2 < total < 3.0


def test_fashion_mnist_on_made_up_images(tmp_path):
    random = np.random.default_rng(0)
    patterns = random.integers(0, 200, (10, 7, 7)).repeat(4, axis=1).repeat(4, axis=2)
    for split, rows in (("train", 4000), ("t10k", 200)):
        labels = random.integers(10, size=rows)
        images = patterns[labels] + random.integers(0, 50, (rows, 28, 28))
        for kind, header, values in (("images-idx3", 16, images), ("labels-idx1", 8, labels)):
            data = bytes(header) + values.astype(np.uint8).tobytes()
            (tmp_path / f"{split}-{kind}-ubyte.gz").write_bytes(gzip.compress(data, 1))
    assert float(re.search(r"accuracy: (\S+)%", run("fashion_mnist", tmp_path))[1]) > 50
