# pytest's controller also loads this file, so the slow imports wait for the fixtures.
import inspect
import os
from itertools import product

import pytest

# Two test processes share the machine, and distributed tests stay on the loopback interface.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"


@pytest.fixture(autouse=True)
def seeded():
    import torch
    from lightning_utilities.core.inheritance import get_all_subclasses
    from torch.utils.data import BatchSampler, DataLoader

    torch.manual_seed(0)
    yield
    # Lightning leaves its patches on these classes if a loader's hook raises.
    for base in (DataLoader, BatchSampler):
        for kind, name in product(get_all_subclasses(base) | {base}, ("__init__", "__setattr__", "__delattr__")):
            if f"__old{name}" in vars(kind):
                setattr(kind, name, inspect.unwrap(getattr(kind, name)))
                delattr(kind, f"__old{name}")


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A working folder with a small table and its images."""
    from tests.helpers import make_study

    monkeypatch.chdir(tmp_path)
    return make_study(tmp_path)
