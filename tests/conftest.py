import os

import pytest
import torch

from tests.helpers import make_study

# Two test processes share the machine, and distributed tests stay on the loopback interface.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A working folder with a small table and its images."""
    monkeypatch.chdir(tmp_path)
    return make_study(tmp_path)
