"""Seeded randomness that leaves the global random state as it was."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


def generator_for(seed: int, *stream: int) -> torch.Generator:
    """A CPU generator that depends on the seed and the stream's numbers, and on nothing else."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise TypeError(f"seed must be a whole number, got {seed!r}")
    sequence = np.random.SeedSequence(int(seed) % 2**64, spawn_key=stream)
    return torch.Generator().manual_seed(int(sequence.generate_state(1)[0]))


def uniform_like(values: Tensor, generator: torch.Generator | None) -> Tensor:
    """Uniform draws. Without a generator they come from a fresh one, not from the global one."""
    if generator is None:
        generator = torch.Generator()
        generator.seed()
    draws = torch.rand(
        values.shape, generator=generator, device=generator.device, dtype=torch.float32
    )
    return draws.to(values.device)


@contextmanager
def borrowed_global_state(generator: torch.Generator, device: torch.device) -> Iterator[None]:
    """Seed the global generators for code that takes no generator, and then put them back."""
    seed = int(torch.randint(2**31, (), generator=generator))
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if not on_cpu:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that loaders and datasets draw from, and then put them back.

    Iterating a DataLoader draws from torch's even if it does not shuffle.
    """
    generator, states = generator_for(seed), (random.getstate(), np.random.get_state())
    try:
        random.seed(generator.initial_seed())
        np.random.seed(generator.initial_seed())
        with borrowed_global_state(generator, torch.device("cpu")):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
