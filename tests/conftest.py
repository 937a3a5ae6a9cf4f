# pytest's controller also loads this file, so the slow imports wait for the fixtures.
import os

import pytest

# Two test processes share the machine, and distributed tests stay on the loopback interface.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"


@pytest.fixture(autouse=True)
def seeded():
    import torch

    torch.manual_seed(0)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A working folder with a small table and its images."""
    from tests.helpers import make_study

    monkeypatch.chdir(tmp_path)
    # A study fits many folds, and these few samples gain nothing from a full-size sketch.
    monkeypatch.setattr("islet_torch.fitting.learned.basis.MOST_NUMBERS", 200)
    return make_study(tmp_path)
