"""Full precision for a while, whatever the program has chosen for its other products."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


def _switches() -> list[Any]:
    """Each kind of float32 product has its own switch. cuDNN's convolutions use TF32 by default."""
    backends: Any = torch.backends
    products = [backends.cuda.matmul, backends.mkldnn.matmul]
    return [*products, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.conv, backends.mkldnn.rnn]


def is_lowered(device: torch.device) -> bool:
    """Whether float32 matrix products on this device may round their inputs to fewer bits."""
    return _switches()[device.type != "cuda"].fp32_precision not in ("none", "ieee")


@contextmanager
def exact_arithmetic(device: torch.device, autocast: bool = False) -> Iterator[None]:
    """Turn off TF32 and bfloat16 products, and unless told otherwise autocast. They are restored afterwards."""
    with ExitStack() as stack:
        for kind in () if autocast else {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        # Torch refuses to read its older switches once they disagree with the newer, so those go first.
        with suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            if torch.backends.cudnn.allow_tf32:
                stack.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
                torch.backends.cudnn.allow_tf32 = False
        for switch in _switches():
            if switch.fp32_precision not in ("none", "ieee"):
                stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        yield
