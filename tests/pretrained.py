import pytest
from huggingface_hub import hf_hub_download


def downloaded(name):
    """A model's name. The test is skipped if its weights are neither cached nor to be had."""
    try:
        hf_hub_download(name, "model.safetensors")
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {type(error).__name__}")
    return name
