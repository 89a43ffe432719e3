import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch

import omnitorch as ot
from omnitorch._predictor import ModelAdapter, read_rows
from tests.cli.conftest import loans


def test_splits_are_disjoint_complete_and_stratified():
    frame = pd.DataFrame({"row": range(1, 1001), "x": 1.0, "y": np.arange(1000) < 10})
    frame.to_csv("t.csv", index=False)
    data = ot.TableDataModule("t.csv", "y", weight="row", base_fraction=0.3)
    splits = [data.split(name) for name in ("base", "train", "test")]
    assert [(len(y), y.sum()) for _, y, _ in splits] == [(300, 3), (500, 5), (200, 2)]
    assert torch.cat([split.weights for split in splits]).sort()[0].tolist() == frame.row.tolist()
    assert all(((weights <= 10) == y).all() for _, y, weights in splits)


def test_the_matrix_is_score_then_groups_then_features():
    rows = "p,g,n,c,y\n" + "0.25,u,1,a,0\n0.5,v,3,b,1\n0.75,v,,a,1\n" * 3
    with open("t.csv", "w") as file:
        file.write(rows)
    data = ot.TableDataModule("t.csv", "y", score="p", groups=["g"], test_fraction=0)
    z = 1.5**0.5
    expected = [[0.25, 1, 0, 1, 0, -z, 0], [0.5, 0, 1, 0, 1, z, 0], [0.75, 0, 1, 1, 0, 0, 1]]
    x = data.encode("t.csv")[:3]
    torch.testing.assert_close(x, torch.tensor(expected))
    assert data.options["model"](x).equal(x[:, :1]) and data.options["groups"](x).equal(x[:, 1:3])


def test_nothing_is_left_out_or_retyped_in_silence(caplog):
    frame = loans(300).assign(day="2024-01-31", blank="", zip="02134", who=list(range(300)))
    frame.assign(who="id" + frame.who.astype(str)).to_csv("t.csv")
    ot.TableDataModule("t.csv", "y").split("train")
    for name in ("day", "blank", "zip", "who", "Unnamed: 0"):
        assert repr(name) in caplog.text
    frame.loc[7, "zip"], frame.loc[8, "zip"] = "1.5", "twelve"
    frame.to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match=r"'zip', row 9 \(line 10\): 'twelve'.*categorical"):
        ot.TableDataModule("t.csv", "y").split("train")
    assert len(ot.TableDataModule("t.csv", "y", categorical="zip").split("test").y) == 60


def test_an_identifier_is_left_out_but_many_levels_are_not(caplog):
    rows = np.arange(24_000)
    frame = pd.DataFrame({"who": rows, "shop": rows // 2, "y": rows % 3 == 0})
    frame.assign(who="id" + frame.who.astype(str), shop="s" + frame.shop.astype(str)).to_csv(
        "t.csv", index=False
    )
    encoded = ot.TableDataModule("t.csv", "y", test_fraction=0)._encoded("train")
    assert "'who' is left out" in caplog.text
    assert encoded.codes.shape == (24_000, 1) and len(encoded.codes.unique()) == 12_000


def test_rows_with_one_id_stay_in_one_split():
    rng = np.random.default_rng(0)
    who = rng.integers(400, size=2000)
    frame = pd.DataFrame({"who": who, "mass": who + 1, "x": rng.random(2000), "y": who % 4 == 0})
    frame.to_csv("t.csv", index=False)
    data = ot.TableDataModule("t.csv", "y", weight="mass", ids="who", base_fraction=0.3)
    splits = [data.split(name) for name in ("base", "train", "test")]
    people = [set(split.weights.tolist()) for split in splits]
    assert sum(map(len, people)) == len(set.union(*people)) == len(set(who))
    assert [len(split.y) for split in splits] == pytest.approx([600, 1000, 400], abs=15)
    assert splits[1].x.shape[1] == 1 and len(data.ids("train").unique()) == len(people[1])
    assert len(read_rows(ModelAdapter(), data).ids.unique()) == len(people[1])


def test_it_feeds_an_omnimodule():
    table = "loans.csv"
    loans().to_csv(table, index=False)
    options = {"score": "risk", "weight": "mass", "groups": "region", "ignore": "truth"}
    data = ot.TableDataModule(table, "y", **options)
    module = ot.OmniModule(**data.options)
    L.Trainer(max_epochs=1, barebones=True).fit(module, datamodule=ot.OmniDataModule(data))
    frame = loans()
    assert np.abs(module.predictor(data.encode(table)).numpy() - frame.truth).mean() < 0.05
