"""Every layout of the same rows is read as the same rows."""

import random
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils import data as td

import omnitorch as ot
from omnitorch._core.ranks import Ranks
from omnitorch._data.batches import read_batches
from omnitorch._predictor.adapter import ModelAdapter
from omnitorch._predictor.scoring import read_rows

N = 150
GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(N, 3, generator=GENERATOR)
Y = torch.bernoulli(X[:, 0].sigmoid(), generator=GENERATOR)
W = 1 + torch.arange(N) % 3.0
PAIRS = td.TensorDataset(X, Y)


def model(x):
    return x @ x.new_tensor([1.0, -0.3, 0.7])


def read(data, base=model, features=None, **options):
    return read_rows(ModelAdapter(base, features=features), data, **options)


def assert_rows(rows, wanted=slice(None), weights=W):
    assert torch.equal(rows.view.features.float(), X[wanted])
    assert torch.equal(rows.target, Y[wanted])
    assert torch.allclose(rows.view.logits, model(X[wanted]), atol=1e-5)
    assert torch.allclose(rows.weights / rows.weights[0], weights[wanted] / weights[wanted][0])


class Rows(td.Dataset):
    def __init__(self, make=lambda i: (X[i], int(Y[i]))):
        self.make = make

    def __len__(self):
        return N

    def __getitem__(self, row):
        return self.make(row)


class Stream(td.IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def chunks(size):
    return list(zip(X.split(size), Y.split(size), strict=True))


class Padded(td.Sampler):
    """A batch sampler of the user's own, in a shuffled order."""

    def __iter__(self):
        return iter([part.tolist() for part in torch.arange(N).flip(0).split(40)])


LAYOUTS = {
    "pair": lambda: (X, Y),
    "list": lambda: [X, Y[:, None].bool()],
    "arrays": lambda: (X.numpy(), Y.numpy().astype(int)),
    "nested lists": lambda: (X.tolist(), Y.tolist()),
    "frame": lambda: (pd.DataFrame(X.numpy(), index=range(N, 0, -1)), pd.Series(Y.numpy())),
    "dict": lambda: {"x": X, "label": Y},
    "TensorDataset": lambda: PAIRS,
    "Subset": lambda: td.Subset(td.Subset(td.TensorDataset(X.flip(0), Y.flip(0)), range(N)), FLIP),
    "ConcatDataset": lambda: td.ConcatDataset([td.TensorDataset(*part) for part in chunks(80)]),
    "Dataset": Rows,
    "Dataset of arrays": lambda: Rows(lambda i: (X[i].numpy(), Y[i : i + 1].numpy())),
    "Dataset of dicts": lambda: Rows(lambda i: {"x": X[i], "y": Y[i]}),
    "list of rows": lambda: list(zip(X, Y, strict=True)),
    "list of batches": lambda: chunks(64),
    "two batches": lambda: chunks(75),
    "batches of one": lambda: chunks(1),
    "generator": lambda: iter(chunks(7)),
    "iterable of rows": lambda: Stream(list(zip(X, Y[:, None], strict=True))),
    "iterable of batches": lambda: Stream(chunks(7)),
    "loader": lambda: td.DataLoader(PAIRS, 7, shuffle=True, drop_last=True),
    "loader of rows": lambda: td.DataLoader(Rows(), 7, shuffle=True, drop_last=True),
    "loader of a stream": lambda: td.DataLoader(Stream(list(PAIRS)), 7, drop_last=True),
    "loader of batches": lambda: td.DataLoader(chunks(7), batch_size=None),
    "collate_fn": lambda: td.DataLoader(range(N), 7, True, collate_fn=lambda i: (X[i], Y[i])),
    "batch sampler": lambda: td.DataLoader(Rows(), batch_sampler=Padded()),
    "distributed": lambda: td.DataLoader(PAIRS, 7, sampler=td.DistributedSampler(PAIRS, 4, 1)),
}
FLIP = list(range(N))[::-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_rows_in_order_with_their_columns(layout):
    assert_rows(read(LAYOUTS[layout](), weights=W))
    assert_rows(read(LAYOUTS[layout](), None, weights=W.numpy(), scores=model(X).tolist()))
    for wrong in (W[:-1], torch.ones(N + 1)):
        with pytest.raises(ValueError, match=f"target has {N}, weights has {len(wrong)}"):
            read(LAYOUTS[layout](), weights=wrong)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_ranks_take_each_row_once_without_padding(layout):
    class Same(Ranks):
        """Stands in for ranks that hold the same data and meet no error."""

        def sum(self, tensor):
            return tensor

        def first(self, make):
            return make()

    shards = [list(read_batches(LAYOUTS[layout](), weights=W, ranks=Same(i, 4))) for i in range(4)]
    assert [sum(batch.rows for _, batch in shard) for shard in shards] == [38, 38, 37, 37]
    found = [numbered for shard in shards for numbered in shard]
    assert torch.cat([numbers for numbers, _ in found]).sort()[0].tolist() == list(range(N))
    for numbers, batch in found:
        assert torch.equal(torch.as_tensor(np.asarray(batch.x).copy()).float(), X[numbers])
        assert torch.equal(batch.weights, W[numbers])


@given(st.integers(1, 200), st.booleans(), st.booleans())
def test_a_loaders_settings_change_no_bit(size, shuffle, drop_last):
    found = read(td.DataLoader(Rows(), size, shuffle, drop_last=drop_last))
    assert torch.equal(found.view.logits, model(X))


class Two(nn.Module):
    def forward(self, first, second):
        return SimpleNamespace(logits=model(torch.cat([first, second], dim=1)))


@pytest.mark.parametrize(
    "data",
    [
        (X[:, :1], X[:, 1:], Y),
        ((X[:, :1], X[:, 1:].numpy()), Y),
        ({"first": X[:, :1], "second": X[:, 1:]}, Y),
        td.TensorDataset(X[:, :1], X[:, 1:], Y),
        Rows(lambda i: ((X[i, :1], X[i, 1:]), Y[i])),
        td.DataLoader(td.StackDataset(first=X[:, :1], second=X[:, 1:], labels=Y), 32, True),
    ],
)
def test_several_inputs(data):
    assert_rows(read(data, Two(), weights=W))


def test_a_dict_may_carry_weights_and_scores():
    data = td.StackDataset(x=X, target=Y, weight=W, score=model(X))
    assert_rows(read(td.DataLoader(data, 32, shuffle=True), None))
    with pytest.raises(ValueError, match="weights are given twice"):
        read(data, None, weights=W)
    alone = read((None, Y), None, scores=model(X))
    assert torch.equal(alone.view.logits, model(X))


def test_texts_reach_the_model_in_modest_batches():
    sizes = []

    def lookup(texts):
        sizes.append(len(texts))
        return X[[int(text) for text in texts]]

    texts = [str(row) for row in range(N)]
    for data in ((texts, Y), (np.array(texts, dtype="U"), Y), Rows(lambda i: (texts[i], Y[i]))):
        assert_rows(read(data, lambda x: model(lookup(x)), lookup, weights=W))
    assert max(sizes) == 64


@pytest.mark.parametrize("dataset", [PAIRS, Rows()])
def test_a_subset_sampler_is_respected(dataset):
    wanted = list(range(5, N, 2))
    data = td.DataLoader(dataset, 16, sampler=td.SubsetRandomSampler(wanted))
    assert_rows(read(data, weights=W), wanted)


def test_a_tensor_dataset_is_not_read_row_by_row(monkeypatch):
    monkeypatch.setattr(td.TensorDataset, "__getitem__", lambda *_: pytest.fail("one row"))
    labels = Y.index_fill(0, torch.tensor(0), -1)  # outside the subset
    data = td.DataLoader(td.Subset(td.TensorDataset(X, labels), range(1, N)), 4, shuffle=True)
    assert_rows(read(data, weights=W[1:]), slice(1, None))


@pytest.mark.parametrize(
    "sampler",
    [
        td.WeightedRandomSampler(1 + 9 * Y, N),
        td.RandomSampler(PAIRS, replacement=True),
        [*range(N), *Y.nonzero()[:, 0].tolist()],
    ],
)
def test_a_loader_that_resamples_gets_a_warning_and_no_bias(sampler):
    with pytest.warns(UserWarning, match="resampling classes biases probabilities"):
        assert_rows(read(td.DataLoader(PAIRS, 16, sampler=sampler), weights=W))


def test_a_random_dataset_follows_the_seed_and_leaves_the_global_state_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    data = Rows(lambda i: (X[i] + random.random() + np.random.rand() + torch.rand(3), Y[i]))
    before = states()
    first, again, other = (read(data, seed=seed).view.features for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert states() == before


def test_a_loaders_own_generator_is_put_back_even_if_the_reading_stops_early():
    generator = torch.Generator().manual_seed(0)
    before = generator.get_state()
    next(read_batches(td.DataLoader(Stream([(["a"], Y[:1])] * 3), None, generator=generator)))
    assert torch.equal(generator.get_state(), before)


def spoiled(values, value=float("nan")):
    return values.index_fill(0, torch.tensor(140), value)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, Y[:-1]), f"x has {N}, target has {N - 1}"),
        (({"a": X, "b": X[:9]}, Y), r"x\['b'\] has 9"),
        ((X[:0], Y[:0]), "no rows"),
        (td.TensorDataset(X[:0], Y[:0]), "no rows"),
        (td.DataLoader([]), "no rows"),
        ([], "no rows"),
        (td.DataLoader(X, 8), "no target"),
        (td.TensorDataset(X), "no target"),
        ({"x": X, "outcome": Y}, "has the keys x, outcome"),
        (td.TensorDataset(X, Y, W), "give row weights as weights="),
        (td.DataLoader(td.TensorDataset(X, spoiled(Y, 2)), 16), "found 2 in row 140"),
        (Rows(lambda i: (spoiled(X)[i], Y[i])), "NaN, first in row 140"),
        (list(zip(X.split(9), spoiled(Y).split(9), strict=True)), "NaN, first in row 140"),
        ((X, Y, torch.ones(N)), "give row weights as weights="),
        (X, r"must be a pair \(x, y\)"),
        (None, r"must be a pair \(x, y\)"),
    ],
)
def test_bad_data_gets_an_error_that_names_the_cause(data, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        ot.fit(model, data)


def test_texts_stay_texts_in_a_batch_where_all_look_like_numbers():
    texts = np.array(["a word"] + ["42"] * (N - 1), dtype=object)
    assert [text for _, batch in read_batches((texts, Y)) for text in batch.x] == list(texts)


def test_a_stream_left_unfinished_gives_its_loader_its_random_state_back():
    generator = torch.Generator().manual_seed(0)
    before = generator.get_state()
    batches = read_batches(td.DataLoader([(X, Y)] * 40, batch_size=None, generator=generator))
    next(batches)
    assert not torch.equal(generator.get_state(), before)
    del batches
    assert torch.equal(generator.get_state(), before)
