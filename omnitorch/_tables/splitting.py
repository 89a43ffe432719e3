"""Splitting a table's rows at random, with each outcome in the same proportion in every part."""

from collections.abc import Mapping

import numpy as np


def split_rows(
    y: np.ndarray, ids: np.ndarray | None, fractions: Mapping[str, float], seed: int
) -> dict[str, np.ndarray]:
    """Each part's rows, in a random order. "train" has the rest. An id's rows stay together."""
    generator = np.random.default_rng(seed % 2**64)
    order = generator.permutation(len(y))
    unit = np.arange(len(y)) if ids is None else np.unique(ids, return_inverse=True)[1]
    sizes = np.bincount(unit)
    strata = np.zeros(len(sizes), dtype=np.int64)
    np.maximum.at(strata, unit, _rarity(y.reshape(len(y), -1) > 0))
    units = order if ids is None else generator.permutation(len(sizes))
    place = np.empty(len(sizes))  # From 0 to 1 within its stratum.
    for stratum in np.unique(strata):
        same = units[strata[units] == stratum]
        place[same] = (sizes[same].cumsum() - sizes[same] / 2) / sizes[same].sum()
    part = np.searchsorted(np.cumsum(list(fractions.values())), place[unit[order]])
    return {name: order[part == i] for i, name in enumerate([*fractions, "train"])}


def _rarity(present: np.ndarray) -> np.ndarray:
    """The rank of each row's rarest outcome, from 1 for the commonest; 0 for a row with none."""
    by_rarity = present[:, np.argsort(present.sum(0), kind="stable")]
    return (present.shape[1] - by_rarity.argmax(1)) * present.any(1)
