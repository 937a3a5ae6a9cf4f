"""Low-rank tensor regression for PyTorch, by importance sketching."""

from islet_torch.fitting.report import FitReport, PassRecord
from islet_torch.layer import ISLETLayer

__all__ = ["FitReport", "ISLETLayer", "PassRecord"]
__version__ = "0.1.0"
