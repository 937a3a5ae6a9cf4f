"""One fit shared between processes, each of which reads only its own samples.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler

from islet_torch import ISLETLayer
from islet_torch.data import SimulatedDataset

device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

# An odd number of samples: the sampler pads a shard with a repeat, and the fit leaves it out.
data = SimulatedDataset(2001, (20, 20, 20), rank=3)
loader = DataLoader(data, batch_size=100, sampler=DistributedSampler(data))

layer = ISLETLayer(data.shape, rank=3, device=device)
report = layer.fit(loader, passes="auto")

if dist.get_rank() == 0:
    error = (layer.coefficient().detach().cpu() - data.coefficient).norm() / data.coefficient.norm()
    print(f"{report}\n{dist.get_world_size()} processes, relative error {error:.4f}")
dist.destroy_process_group()
