"""Two processes on this machine."""

import os
import warnings

import torch
import torch.distributed as dist
import torch.multiprocessing as mp


def _run(rank, work, folder):
    interface = "lo" if os.uname().sysname == "Linux" else "lo0"
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME=interface)
    os.environ["MASTER_PORT"] = "0"  # unused: the ranks meet through a file
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    torch.save(work(rank, folder), folder / f"{rank}.pt")
    dist.barrier()  # torch 2.6 can deadlock if it closes a group straight after an exchange
    dist.destroy_process_group()


def on_two_ranks(work, folder):
    """What ``work(rank, folder)`` returns on each."""
    mp.spawn(_run, (work, folder), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]
