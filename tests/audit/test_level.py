"""Short forms of benchmarks/audit_level.py, on the parts of the audit that each one measures."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats

import omnitorch as ot
from benchmarks.audit_problems import SETTINGS, Population, Setting
from omnitorch._audit.biases import worst_groups
from omnitorch._audit.bounds import regret_bound
from omnitorch._audit.comparisons import Ledger
from omnitorch._audit.conditions import partitions
from omnitorch._audit.findings import Checks, measured
from omnitorch._audit.intervals import score_margin
from omnitorch._audit.sample import read_sample
from omnitorch._audit.subgroups import find_subgroups
from omnitorch._measures import Tests as Family
from omnitorch._measures import over_proper_losses, pools

NAME = "proper_calibration_error"


def sample_of(population, probs):
    points, target, options = population.draw()
    given = population.shaped(probs[points]), target, options["weights"], options["ids"]
    return points, read_sample(*given, task=options["task"])


class Coarse(Checks):
    cells = 16


def calibration_p_value(nulls, rng):
    tests, errors = Coarse(0.05, rng, len(nulls)), []
    for null in nulls:
        (levels,) = pools(null.rows, torch.empty(len(null.rows), 0), True)
        cells = tests.simulate(null, null.rows.probs, levels)
        errors.append(measured(over_proper_losses, levels, cells))
    return min(found.p_value for found in tests.ranked(NAME, errors, nulls[0].total))


@pytest.mark.parametrize("name", ["plain", "rare", "positives", "by_group", "copies", "classes"])
def test_true_predictions_seldom_raise_an_alarm(name):
    """At the 20% level, at which 60 runs tell more than they would at 5%."""
    population, p_values = Population(SETTINGS[name], np.random.default_rng(0)), []
    for _ in range(60):
        points, sample = sample_of(population, population.truth)
        nulls, groups = sample.outputs(), torch.tensor(population.group[points])
        found = worst_groups(nulls, [Family(list(range(10)), groups)], 0.2)[0]
        found = found[:1] + find_subgroups(
            nulls, partitions(torch.tensor(population.x[points, :2])), 0.2
        )
        p_values.append(
            [calibration_p_value(nulls, population.rng), *(g.p_value for g in found[:2])]
        )
    calibration, groups, subgroups = (np.array(p_values) <= 0.2).mean(0)
    assert 0.05 <= calibration <= 0.31 and groups <= 0.26 and subgroups <= 0.2


def test_clusters_that_differ_in_how_alike_they_are_raise_no_alarm():
    """One correlation for all ids is too low for the group whose rows are copies."""
    rng, ids, alarms = np.random.default_rng(0), np.arange(3000) // 10, 0
    copied = ids < 40
    for _ in range(60):
        y = np.where(copied, rng.random(300)[ids], rng.random(3000)) < 0.5
        sample = read_sample(np.full(3000, 0.5), y, ids=ids)
        family = Family(["copied"], torch.tensor(copied)[:, None])
        alarms += worst_groups(sample.outputs(), [family], 0.05)[0][0].significant
    assert alarms <= 6


def group_p_value(preds, target, inside, **options):
    nulls = read_sample(preds, target, **options).outputs()
    return worst_groups(nulls, [Family(["g"], torch.tensor(inside)[:, None])], 0.05)[0][0].p_value


@pytest.mark.parametrize("others", [0, 20_000])
def test_a_shortage_of_heavy_positives_is_about_as_likely_as_the_binomial_says(others):
    """One positive in five was kept, among all rows or in a tenth of them."""
    place = np.arange(1920 + others)
    inside, y = place < 1920, np.where(place < 1920, place < 11, place % 20 == 0)
    found = group_p_value(np.full(len(y), 0.05), y, inside, weights=np.where(inside & y, 5, 1))
    assert 0.8 < found / (2 * stats.binom.cdf(11, 1920, 1 / 96)) < 1.5


def test_light_positives_count_in_full():
    """One negative in twenty was kept, so the 130 positives are 3 standard errors above 100."""
    y = np.arange(5130) < 130
    assert group_p_value(np.full(5130, 0.001), y, y | True, weights=np.where(y, 1, 20)) < 0.02


def test_copies_tell_no_more_than_their_originals():
    place = np.arange(400)
    p, y, inside = np.full(400, 0.1), (place >= 20) & (place % 10 == 0), place < 20
    copied = (np.repeat(own, 10) for own in (p, y, inside))
    assert group_p_value(*copied, ids=np.repeat(place, 10)) == approx(group_p_value(p, y, inside))


@pytest.mark.parametrize("name", ["plain", "rare", "positives", "clusters", "classes"])
def test_intervals_hold_about_as_often_as_they_say(name):
    population = Population(SETTINGS[name], np.random.default_rng(0))
    own, rival = population.model(1.2, 0.5), population.model(1.0, 0.2)
    loss = ot.losses.CostSensitive(1, 10)
    if name == "classes":
        loss = ot.losses.CostTable(10 * population.rng.random((6, 5)))
    gaps = [population.risk(each, own) - population.risk(each, rival) for each in (None, loss)]
    held = []
    for _ in range(80):
        points, sample = sample_of(population, own)
        (other,) = sample.competitors(population.shaped(rival[points])).values()
        rows = Ledger(sample, {"cost": loss}, 0.2, population.rng).compare("rival", other)
        held.append([row.low <= gap <= row.high for row, gap in zip(rows, gaps, strict=True)])
    assert 0.72 <= np.min(np.mean(held, 0)) <= 0.96


def test_an_interval_allows_for_a_costly_outcome_that_did_not_occur():
    """The 30 alarms each cost 1, and at a rate of 2% they would have saved 50 as often."""
    alarms = np.arange(1000) < 30
    own, rival = np.where(alarms, 0.03, 0.001), np.where(alarms, 0.015, 0.001)
    report = ot.audit(own, np.zeros(1000), competitors=rival, losses=ot.losses.CostSensitive(1, 50))
    row = report.comparisons[1]
    assert row.difference == approx(0.03) and row.changed == 30 and row.low < 0


def test_an_interval_allows_for_a_costly_id_that_did_not_occur():
    ids = np.arange(3000) // 10
    own, rival = np.where(ids < 20, 0.1, 0.5), np.where(ids < 20, 0.08, 0.5)
    loss, y = ot.losses.CostSensitive(1, 10), (ids >= 20) & (ids % 2 == 0)
    assert ot.audit(own, y, competitors=rival, losses=loss, ids=ids).comparisons[1].low < 0


@pytest.mark.parametrize("count", [0, 3, 40])
def test_the_score_margin_gives_wilsons_limit_for_a_count(count):
    limit = count + score_margin(float(count), 1.0, 0.025)
    assert (limit - count) / limit**0.5 == approx(1.959964)


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("cluster", [1, 10])
def test_each_regret_bound_holds_when_the_regret_is_all_of_the_error(paired, cluster, monkeypatch):
    """With one prediction there is no maximum over cuts to hide a missing margin."""
    setting = Setting("", rows=1000, cluster=cluster, alike=1.0)
    population = Population(setting, np.random.default_rng(0))
    population.truth[:] = 0.3
    own = np.full_like(population.truth, 0.5)
    regret, bounds = population.regret(own, population.truth), []
    if not paired:
        monkeypatch.setattr("omnitorch._audit.bounds._MOST_PAIRED_GROUPS", -1)
    for _ in range(40):
        (null,) = sample_of(population, own)[1].outputs()
        (levels,) = pools(null.rows, torch.empty(1000, 0), True)
        errors, models = (float(over_proper_losses(levels)), 0.0), [(null.rows.probs, levels)]
        bounds.append(regret_bound(null, models, [], errors, 0.05, population.rng))
    assert regret <= min(bounds)
    assert not paired or np.median(bounds) < regret + 0.25 * cluster**0.5


def test_the_effective_rows_count_weights_and_copies():
    rng = np.random.default_rng(0)
    p, ids, weights = np.full(400, 0.5), np.arange(400) // 4, rng.random(400)
    y = (rng.random(100) < 0.5)[ids]
    assert ot.audit(p, y).effective_rows == 400
    kish = weights.sum() ** 2 / (weights @ weights)
    assert ot.audit(p, y, weights=weights).effective_rows == approx(kish)
    copies = ot.audit(p, y, ids=[f"patient {own}" for own in ids])
    assert copies.ids == 100 and "400 rows, which count as 100 independent" in copies.verdict[0]
    assert "With only 4 ids" in " ".join(ot.audit(p, y, ids=ids % 4).verdict)


@pytest.mark.parametrize("name", ["negatives", "positives", "clusters"])
def test_weights_and_ids_leave_the_power_to_find_a_real_error(name):
    population = Population(SETTINGS[name], np.random.default_rng(0))
    halved = population.truth / (2 - population.truth)  # the odds
    nulls = sample_of(population, halved)[1].outputs()
    assert calibration_p_value(nulls, population.rng) <= 0.01


@pytest.mark.parametrize("task", ["binary", "multiclass"])
def test_a_promised_cost_holds_with_a_few_very_heavy_positives(task):
    """One positive in fifty was kept, which leaves about nine."""
    rng, alarms = np.random.default_rng(0), 0
    loss = ot.losses.CostTable([[0, 10], [1, 0]])
    for _ in range(60):
        p = 1 / (1 + np.exp(rng.normal(2, 1, 3000)))
        y = rng.random(3000) < p
        kept = ~y | (rng.random(3000) < 0.02)
        preds = p[kept] if task == "binary" else np.stack([1 - p, p], 1)[kept]
        sample = read_sample(preds, 1 * y[kept], np.where(y, 50, 1)[kept], task=task)
        alarms += Ledger(sample, {"cost": loss}, 0.05, rng).costs()[0].significant
    assert alarms <= 6
