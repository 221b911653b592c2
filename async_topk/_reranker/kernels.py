"""Runs a torch model's linear layers with the faster of torch's two CPU libraries. It imports torch.

Those layers take two thirds of a cross-encoder's time. Torch gives them to MKL, which on AMD processors takes
nearly twice as long as oneDNN. Both compute in 32 bits, so the scores differ only by rounding.
"""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch.nn.functional import linear, pad
from torch.overrides import TorchFunctionMode

# The trial has the shape of a small model's widest layer, for a few passages.
_TRIAL_TOKENS, _TRIAL_INPUTS, _TRIAL_OUTPUTS = 512, 384, 1536
_TRIAL_RUNS = 5
# oneDNN prepares itself anew for each shape, so a narrow win in the trial would be lost in use.
_LEAST_GAIN = 1.25
# It also keeps nearly a megabyte for each of up to 1,024 shapes, so numbers of rows are rounded up to a few.
_LEAST_STEP, _SHAPES_PER_DOUBLING = 16, 16


def fastest_kernels(model: Any) -> AbstractContextManager[Any]:
    """A context for one call of the model. It holds in this thread only, and leaves the model as it is."""
    if torch.backends.mkldnn.enabled and _onednn_is_faster() and not _is_compiled(model):
        return _OneDnnLinear()
    return nullcontext()


class _OneDnnLinear(TorchFunctionMode):  # type: ignore[misc]
    """This mode sends plain 32-bit linear layers to oneDNN, and leaves every other operation alone."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        arguments: Sequence[Any] = (),
        keywords: Mapping[str, Any] | None = None,
    ) -> Any:
        if function is linear and not keywords and not torch.is_grad_enabled() and _are_plain(*arguments):
            return _onednn_linear(*arguments)
        return function(*arguments, **(keywords or {}))


def _onednn_linear(inputs: Any, weight: Any, bias: Any = None) -> Any:
    rows = inputs.flatten(0, -2)
    count = rows.shape[0]
    step = max(_LEAST_STEP, 2 ** (count.bit_length() - 1) // _SHAPES_PER_DOUBLING)
    if extra := -count % step:
        rows = pad(rows, (0, 0, 0, extra))
    outputs = torch.ops.mkldnn._linear_pointwise(rows, weight, bias, "none", [], "")
    return outputs[:count].view(*inputs.shape[:-1], -1)


def _are_plain(inputs: Any, weight: Any, bias: Any = None) -> bool:
    tensors = [tensor for tensor in (inputs, weight, bias) if tensor is not None]
    return all(map(_is_plain, tensors)) and inputs.dim() >= 2 and weight.dim() == 2


def _is_plain(tensor: Any) -> bool:
    if type(tensor) not in (torch.Tensor, torch.nn.Parameter) or tensor.is_nested:
        return False
    dense = tensor.layout is torch.strided and tensor.is_contiguous()
    return bool(dense and tensor.is_cpu and tensor.dtype is torch.float32 and tensor.numel())


def _is_compiled(model: Any) -> bool:
    """A compiled model has chosen its own kernels, and would be compiled again under a mode."""
    return any(
        vars(module).get("_compiled_call_impl") or "_orig_mod" in module._modules
        for module in model.modules()
    )


@functools.cache
def _onednn_is_faster() -> bool:
    """Times both. If torch lacks the operation, or it gives another answer, torch keeps its own."""
    inputs = torch.linspace(-1, 1, _TRIAL_TOKENS * _TRIAL_INPUTS, device="cpu").view(_TRIAL_TOKENS, -1)
    weight = torch.linspace(-1, 1, _TRIAL_OUTPUTS * _TRIAL_INPUTS, device="cpu").view(_TRIAL_OUTPUTS, -1)
    try:
        if not torch.allclose(_onednn_linear(inputs, weight), linear(inputs, weight), atol=1e-3):
            return False
    except (AttributeError, RuntimeError, TypeError):
        return False
    own, other = (_best_time(kernel, inputs, weight) for kernel in (linear, _onednn_linear))
    return own > _LEAST_GAIN * other


def _best_time(kernel: Callable[..., Any], inputs: Any, weight: Any) -> float:
    seconds = []
    for _ in range(_TRIAL_RUNS):
        started = time.perf_counter()
        kernel(inputs, weight)
        seconds.append(time.perf_counter() - started)
    return min(seconds)
