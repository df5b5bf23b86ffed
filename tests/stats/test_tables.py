"""Baseline tables and life tables, and the counts that they hide."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

from torch_lcc import stats
from torch_lcc.stats.disclosure import hidden_in_list, hidden_in_table

pytestmark = pytest.mark.filterwarnings("error")


def test_a_table_is_the_pooled_one(pooled, rows):
    table = pooled(stats.table, rows, ["age", "stamp", "dose", "stage"], by="sex").table
    table = table.set_index(["variable", "level", "group"]).sort_index()
    for group, own in (("(all)", rows), *rows.groupby("sex", observed=True)):
        assert table["count"]["(all)", "", group] == len(own)
        for level, count in own.stage.value_counts().items():
            assert table.percent["stage", level, group] == pytest.approx(100 * count / len(own))
        for name in ("age", "stamp", "dose"):
            x, line = own[name], table.loc[name, "", group]
            assert table["count"][name, "(missing)", group] == x.isna().sum()
            assert [line["mean"], line.sd] == pytest.approx([x.mean(), x.std()], 1e-9, 0)
            errors = line[["q1", "median", "q3"]].values - x.quantile([0.25, 0.5, 0.75]).values
            assert abs(errors).max() <= 0.02 * x.std()


def test_a_table_shows_nothing_of_a_few_rows(pooled, rows):
    arm = pd.Categorical(np.where(rows.index < 3, "a", np.where(rows.index < 50, "b", "c")))
    frame = rows.assign(arm=arm, flag=rows.index < 2, nearly=rows.cost[2:])
    table = pooled(stats.table, frame, ["years", "sex"], by="arm").table
    assert table[table.group.isin(["a", "b"])].select_dtypes("number").isna().all(axis=None)
    assert table[table.group == "c"]["count"].notna().all()
    table = pooled(stats.table, frame, ["flag", "nearly"]).table.set_index(["variable", "level"])
    assert np.isnan(table["mean"]["flag", ""])
    assert table["count"]["nearly"].isna().all()
    assert table["mean"]["nearly", ""] == round(frame.nearly.mean() / 50_000) * 50_000


def test_the_mean_of_a_few_values_does_not_count_a_rare_one(pooled, rows):
    frame = rows.assign(grade=np.where(rows.index < 2, 2, rows.ill))
    line = pooled(stats.table, frame, ["grade"]).table.iloc[1]
    assert (line["mean"], line.note) == (round(frame.grade.mean() * 200) / 200, "rounded")


def test_quartiles_are_close_however_skewed_the_values_are(pooled, rows):
    frame = rows.assign(age=rows.age.fillna(50).where(rows.index > 0, 999_999), x=rows.dose**4)
    table = pooled(stats.table, frame, ["age", "x"]).table.set_index(["variable", "level"])
    ages, others = (table.sort_index().loc[x, ""][["q1", "median", "q3"]] for x in ("age", "x"))
    assert list(ages) == list(frame.age.quantile([0.25, 0.5, 0.75]))
    assert [(frame.x < x).sum() for x in others] == pytest.approx([150, 300, 450], abs=5)


@pytest.mark.parametrize("stray", [9_999_999_999, 1e15, -1e15])
def test_one_huge_cell_does_not_move_the_quartiles(pooled, rows, stray):
    columns = {"x": rows.years / 100, "tied": rows.visits.clip(0, 9) * rows.ill}
    frame = rows.assign(**{k: x.where(rows.index > 0, stray) for k, x in columns.items()})
    dictionary = stats.Dictionary({name: {"type": "number"} for name in columns})
    table = pooled(stats.table, frame, list(columns), dictionary=dictionary).table
    x, tied = table[table.level == ""][["q1", "median", "q3"]].values[1:]
    assert [(frame.x < quartile).sum() for quartile in x] == pytest.approx([150, 300, 450], abs=5)
    assert list(tied) == list(frame.tied.quantile([0.25, 0.5, 0.75]))


def test_tied_quartiles_on_the_edge_of_a_bin_are_whole_numbers(pooled, rows):
    frame = rows.assign(x=(rows.index % 3 - 1) * 7, top=np.minimum(rows.index, 100))
    dictionary = stats.Dictionary({"x": {"type": "number"}, "top": {"type": "number", "max": 100}})
    table = pooled(stats.table, frame, ["x", "top"], dictionary=dictionary).table
    found = table[table.level == ""][["q1", "median", "q3"]].values[1:]
    assert found.tolist() == [[-7, 0, 7], [100] * 3]


@pytest.mark.parametrize("seed", range(4))
def test_no_small_count_follows_from_what_is_shown(seed):
    """A linear program finds the least and the most that each could be."""
    rng, tried = np.random.default_rng(seed), 0
    for _ in range(25):
        counts = rng.choice([0, 0, 1, 2, 4, 5, 7, 30, 90], rng.integers(1, 5, 2))
        if counts.sum() < 5:
            continue
        cells = np.eye(counts.size).reshape(*counts.shape, -1)
        sums = np.concatenate([cells.reshape(counts.size, -1), cells.sum(0), cells.sum(1)])
        margins = (hidden_in_list(counts.sum(axis), 5) for axis in (0, 1))
        hidden = np.concatenate([hidden_in_table(counts, 5).ravel(), *margins])
        values, shown = sums @ counts.ravel(), np.vstack([sums[~hidden], np.ones(counts.size)])
        assert hidden[(values > 0) & (values < 5)].all()
        for small in sums[(values > 0) & (values < 5)]:
            ends = [
                linprog(x, A_eq=shown, b_eq=shown @ counts.ravel()).fun for x in (small, -small)
            ]
            assert -sum(ends) >= 5 - 1e-6, counts
            tried += 1
    assert tried > 20


def test_nothing_is_hidden_without_need():
    assert not hidden_in_table(np.array([[0, 5, 9], [7, 0, 0]]), 5).any()
    assert hidden_in_table(np.array([[2, 50, 60], [9, 8, 70], [80, 90, 99]]), 5).sum() == 4


def test_with_censoring_only_at_the_end_a_life_table_is_kaplan_and_meiers(pooled, rows):
    frame = rows.assign(days=rows.days.clip(10, 200), ill=rows.days < 200)
    times = range(10, 200, 10)
    result = pooled(
        stats.survival, frame, time="days", event="ill", times=times, by="sex", min_cell=1
    )
    for name, own in frame.groupby("sex", observed=True):
        curve, ours = SurvfuncRight(own.days, own.ill), result.table[result.table.group == name]
        ours = ours.set_index("time").loc[curve.surv_times]
        assert np.allclose([ours.survival, ours.std_error], [curve.surv_prob, curve.surv_prob_se])
        assert ((ours.ci_low < ours.survival) & (ours.survival < ours.ci_high)).all()
    test = [result.summary[key] for key in ("log_rank", "log_rank_p")]
    assert test == pytest.approx(survdiff(frame.days, frame.ill, frame.sex.cat.codes))


def test_a_censored_row_is_at_risk_for_half_its_interval(pooled):
    days, ill = [1] * 10 + [2] * 20 + [5] * 6 + [7] * 9 + [12] * 55, [1] * 10 + [0] * 26 + [1] * 64
    frame = pd.DataFrame({"days": days, "ill": ill, "site": np.arange(100) % 4})
    table = pooled(stats.survival, frame, time="days", event="ill", times=[0, 5, 10]).table
    assert table[["at_risk", "events", "censored"]].values.tolist() == [[100, 10, 20], [70, 9, 6]]
    assert list(table.survival) == pytest.approx([80 / 90, 80 / 90 * 58 / 67])
    spread = 1.959964 * np.sqrt(10 / 90 / 80) / np.log(90 / 80)
    assert table.ci_low[0] == pytest.approx((80 / 90) ** np.exp(spread))


def test_a_curve_is_that_of_its_shown_counts_which_are_not_small(pooled, rows):
    times = range(10, 400, 10)
    table = pooled(stats.survival, rows, time="days", event="ill", times=times, by="sex").table
    assert 10 < table.survival.isna().sum() < len(table) - 10
    for name, own in table.dropna(subset="survival").groupby("group"):
        counts = own[["events", "censored"]].to_numpy(int)
        later = rows[rows.sex == name].ill.value_counts()[[1, 0]].values - counts.sum(0)
        assert not any(0 < count < 5 for count in (*counts.ravel(), *later))
        expected = (1 - own.events / (own.at_risk - own.censored / 2)).cumprod()
        assert np.allclose(own.survival, expected.astype(float))


def test_the_log_rank_test_tells_no_more_than_the_curves(pooled, rows):
    options = {"time": "days", "event": "ill", "by": "sex"}
    result = pooled(stats.survival, rows, times=range(10, 400, 10), **options)
    shown = result.table.groupby("time").survival.count()
    coarse = pooled(stats.survival, rows, times=shown.index[shown == 2], min_cell=1, **options)
    assert result.summary == coarse.summary
    assert 1 < result.summary["log_rank_intervals"] < 39


def test_a_small_group_has_no_curve_and_no_total_gives_its_size(pooled, rows):
    frame = rows.assign(arm=pd.Categorical(np.where(rows.index < 3, "a", rows.sex)))
    result = pooled(stats.survival, frame, time="days", event="ill", times=[100], by="arm")
    assert list(result.table.note) == ["hidden", "", ""]
    assert [result.summary[x] for x in ("rows", "left_out", "log_rank_df")] == [None, None, 1]
