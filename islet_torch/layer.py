"""Pickles of format 1 name the layer by this path."""

from islet_torch.nn.layer import ISLETLayer

__all__ = ["ISLETLayer"]
