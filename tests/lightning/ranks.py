"""Two processes on this machine."""

import os
import warnings

import torch
import torch.distributed as dist
import torch.multiprocessing as mp


def join(rank, folder):
    interface = "lo" if os.uname().sysname == "Linux" else "lo0"
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME=interface)
    os.environ["MASTER_PORT"] = "0"  # unused: the ranks meet through a file
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)


def on_two_ranks(work, folder):
    """What ``work(rank, folder)`` has saved on each."""
    mp.spawn(work, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]
