"""Low-rank tensor regression for PyTorch, by importance sketching."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from islet_torch.fitting.report import FitReport, PassRecord
    from islet_torch.layer import ISLETLayer

__all__ = ["FitReport", "ISLETLayer", "PassRecord"]
__version__ = "0.2.0"


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command's help need not wait for torch."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("islet_torch.layer" if name == "ISLETLayer" else "islet_torch.fitting.report"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
