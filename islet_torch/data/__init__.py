"""Data sets: the paper's simulation, and brain images read lazily from their files."""

from islet_torch.data.nifti import NiftiDataset
from islet_torch.data.simulation import SimulatedDataset

__all__ = ["NiftiDataset", "SimulatedDataset"]
