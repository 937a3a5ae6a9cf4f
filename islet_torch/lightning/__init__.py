"""Lightning modules and data modules."""

from islet_torch.lightning.array_data import ArrayDataModule
from islet_torch.lightning.heads import ISLETClassifier, ISLETRegressor
from islet_torch.lightning.simulation_data import SimulationDataModule
from islet_torch.lightning.table_data import TableDataModule

__all__ = ["ArrayDataModule", "ISLETClassifier", "ISLETRegressor", "SimulationDataModule", "TableDataModule"]
