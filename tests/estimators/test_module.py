"""One suite of module properties for every estimator."""

import copy
import io
import math
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn

from tests.helpers import EVERY, assert_same_model, linear_data, run_python, tensors
from torchdpreg import FitWarning, NotFittedError, PrivateGaussian, PrivateLinearRegression


@pytest.fixture(params=EVERY, ids=lambda subject: subject.name)
def subject(request):
    return request.param


@pytest.fixture
def make(subject):
    return subject.make(subject.neighbours[0])


@pytest.fixture
def data(subject):
    return tensors(*subject.data())


def test_state_survives_every_way_of_saving(make, data):
    model, buffer = make().fit(*data), io.BytesIO()
    torch.save(nn.Sequential(nn.Identity(), model).state_dict(), buffer)
    nested, flat = nn.Sequential(nn.Identity(), make()), make()
    nested.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    flat.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    for twin in (nested[1], flat, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(data[0]), model(data[0]))
        assert twin.report() == model.report() and twin.ledger.entries == model.ledger.entries


def test_spend_accumulates_across_a_restart_and_is_never_forgotten(make, data):
    first, second = make().fit(*data), make()
    second.load_state_dict(first.state_dict())
    second.fit(*data)
    second.load_state_dict(first.state_dict())
    assert second.ledger.mu == pytest.approx(math.sqrt(2) * first.ledger.mu)


def test_casts_change_no_released_value_and_outputs_follow_the_input(make, data):
    model = make().fit(*data)
    cast = copy.deepcopy(model).half().to(torch.bfloat16)
    assert_same_model(cast, model, rtol=0)
    assert cast.ledger.entries == model.ledger.entries
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        assert cast(data[0].to(dtype)).dtype == dtype


def test_forward_is_differentiable_and_free(make, data):
    model = make().fit(*data)
    spent, x = model.ledger.entries, data[0][:6].reshape(2, 3, -1).clone().requires_grad_()
    model(x).sum().backward()
    assert x.grad.abs().sum() > 0 and model.ledger.entries == spent and not list(model.parameters())


def test_the_callers_torch_settings_change_nothing(make, data):
    data = [part.float() for part in data]
    plain = make().fit(*data)
    with torch.autocast("cpu", dtype=torch.bfloat16), torch.inference_mode():
        assert_same_model(fitted := make().fit(*data), plain, rtol=0)
    fitted(data[0].clone().requires_grad_()).sum().backward()
    assert_same_model(make().fit(data[0].clone().requires_grad_(), *data[1:]), plain, rtol=0)


def test_batch_size_changes_nothing(make, data):
    batches = [
        tuple(part[start : start + 7] for part in data) for start in (*range(0, 600, 7), 600)
    ]
    assert_same_model(make().fit(batches), make().fit(*data))


def test_an_unfitted_one_says_so(make, data):
    with pytest.raises(NotFittedError):
        make()(data[0])
    assert make().load_state_dict(make().state_dict()).missing_keys == []


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda(make, data):
    model = make().cuda().fit(*data)
    assert all(buffer.is_cuda for buffer in model.buffers())
    assert_same_model(model.cpu(), make().fit(*data), rtol=1e-3)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"epsilon": value} for value in (0, -1, math.inf, math.nan, "1", None, True)),
        *({"delta": value} for value in (0, 1, math.nan)),
        *({"rows_per_person": value} for value in (0, 1.5)),
        {"neighbours": "swap"},
        {"ledger": 3.0},
        {"seed": "0"},
        {"ridge": -1},
        {"fit_intercept": "no"},
    ],
    ids=str,
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        PrivateLinearRegression(**{"epsilon": 1.0} | wrong)


def test_compile():
    x, y = tensors(*linear_data())
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x, y)
    torch.testing.assert_close(
        torch.compile(model, backend="aot_eager", fullgraph=True)(x), model(x)
    )


def test_export_is_a_plain_frozen_layer_that_passes_gradients():
    x, y = (part.float() for part in tensors(*linear_data()))
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x, y)
    layer, before = model.to_linear(), nn.Linear(3, 3)
    assert type(layer) is nn.Linear and not any(p.requires_grad for p in layer.parameters())
    torch.testing.assert_close(layer(x), model(x))
    nn.Sequential(before, layer)(x).sum().backward()
    assert before.weight.grad.any()
    torch.save({"state": layer.state_dict(), "x": x, "y": model(x)}, "layer.pt")
    run_python(
        "-c",
        "import sys, torch; sys.modules['torchdpreg'] = None; saved = torch.load('layer.pt');"
        "bare = torch.nn.Linear(3, 1); bare.load_state_dict(saved['state'], strict=True);"
        "torch.testing.assert_close(bare(saved['x']), saved['y'])",
    )


@pytest.mark.parametrize(
    ("shift", "scale", "dtype"), [(1e7, 1, torch.float32), (0, 1e9, torch.float16)]
)
def test_export_warns_of_a_dtype_that_is_too_coarse(shift, scale, dtype, recwarn):
    x, y = linear_data()
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x * scale + shift, y)
    assert model.to_linear().weight.dtype == torch.float64 and not recwarn
    with pytest.warns(FitWarning, match="too coarse"):
        model.to_linear(dtype=dtype)


def test_import_and_fit_need_no_lightning_pandas_or_scikit_learn():
    run_python(
        "-c",
        "import sys;"
        "sys.modules.update(dict.fromkeys(['pandas', 'sklearn', 'polars', 'dp_accounting']));"
        "import torch, torchdpreg, torchdpreg.paper; x = torch.randn(3000, 2);"
        "torchdpreg.PrivateLinearRegression(epsilon=1.0).fit(x, x[:, 0]).predict(x);"
        "assert 'lightning' not in sys.modules",
    )


def test_a_gaussian_refuses_a_target():
    with pytest.raises(TypeError, match="no target"):
        PrivateGaussian(epsilon=1.0).fit(*linear_data())
