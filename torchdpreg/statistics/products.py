"""Exact products of int8 matrices: by the hardware's int8 kernel, or else in float32.

Both give the same integers, whatever the order of the terms, the threads or the device.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

Product = Callable[[Tensor, Tensor], Tensor]

# A sum of this many products of two int8 values stays within int32.
MOST_TERMS = 2**17 - 1
# Every partial sum of this many is an integer of at most 2^24, which float32 holds. TF32 and
# bfloat16 kernels hold the factors too, and add in float32.
FLOAT_TERMS = 2**10
# Without these, torch's int8 product on a CPU is a plain loop, far slower than float32.
_INT8_INSTRUCTIONS = "avx512_vnni"
# CUDA's int8 kernel takes over 16 rows, and sizes that 8 divides.
_LEAST_ROWS, _SIZE_STEP = 17, 8


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` in int32."""
    if left.dtype != torch.int8 or right.dtype != torch.int8 or len(right) > MOST_TERMS:
        raise RuntimeError("This product would not be exact. This is a bug.")
    # The int8 kernel misreads the strides of some matrices that have one row or column.
    thin = min(*left.shape, right.shape[1]) < 2
    # Without oneDNN, which a user can switch off at any time, a CPU's kernel is a plain loop too.
    slow = left.is_cpu and not torch.backends.mkldnn.enabled
    return (portable_product if thin or slow else product_on(left.device))(left, right)


def portable_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` in int32, by float32 products that are short enough to be exact."""
    total = torch.zeros(len(left), right.shape[1], dtype=torch.int32, device=left.device)
    for a, b in zip(left.split(FLOAT_TERMS, dim=1), right.split(FLOAT_TERMS), strict=True):
        total += (a.float() @ b.float()).int()
    return total


def native_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` in int32, by a kernel whose name is private to torch and may be missing."""
    if left.is_cpu:
        return torch._int_mm(left, right)
    # Left by rows and right by columns, since cuBLAS refuses some other layouts.
    product = torch._int_mm(_padded(left, _LEAST_ROWS), _padded(right.T, 1).T)
    return product[: len(left), : right.shape[1]].contiguous()


def _padded(matrix: Tensor, least_rows: int) -> Tensor:
    """A contiguous `matrix`, with zeros up to sizes that a device's kernel takes."""
    rows, terms = matrix.shape
    sizes = [size + -size % _SIZE_STEP for size in (max(rows, least_rows), terms)]
    if sizes == [rows, terms]:
        return matrix.contiguous()
    padded = matrix.new_zeros(sizes)
    padded[:rows, :terms] = matrix
    return padded


@cache
def product_on(device: torch.device) -> Product:
    """The faster of the products that are exact on `device`."""
    fast = device.type != "cpu" or _cpu_has_int8()
    return native_product if fast and is_exact(native_product, device) else portable_product


def is_exact(product: Product, device: torch.device) -> bool:
    """Whether `product` runs on odd shapes and layouts, and neither saturates nor rounds."""
    extremes = torch.tensor([-128, 127, -127, 1, 126], dtype=torch.int8, device="cpu")
    rows = extremes[:, None].repeat(1, 2 * FLOAT_TERMS + 3)
    rows[:, 0] = extremes.flip(0)
    expected = rows.long() @ rows.long().T
    try:
        moved = rows.to(device)
        layouts = (moved, moved.T.contiguous().T)
        return all(product(a, b.T).cpu().long().equal(expected) for a in layouts for b in layouts)
    except (AttributeError, RuntimeError, TypeError):
        return False


def _cpu_has_int8() -> bool:
    if not torch.backends.mkldnn.is_available():
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get(_INT8_INSTRUCTIONS))
    return bool(getattr(torch.cpu, "_is_vnni_supported", bool)())
