"""Regressions are statsmodels' on the pooled rows, or have no result and say why."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.metrics import roc_auc_score

import torch_lcc as lcc
from tests.peer.running import Peers, all_raise
from torch_lcc import stats
from torch_lcc.stats import newton

pytestmark = pytest.mark.filterwarnings("error")
FAMILIES = {x: getattr(sm.families, x.capitalize())() for x in ("gaussian", "binomial", "poisson")}


def for_reference(formula):
    """statsmodels' own fit needs columns of like size, and NumPy's functions."""
    formula = formula.replace("log(", "np.log(").replace("sqrt(", "np.sqrt(").replace("^", " ** ")
    return formula.replace("stamp", "stamp_")


def assert_close(table, estimates, errors):
    ours = table.set_index("term")
    names = [name.replace("np.", "").replace("stamp_", "stamp") for name in estimates.index]
    assert sorted(names) == sorted(ours.index)
    ours = ours.loc[names]
    scale = np.where(ours.index == "stamp", 1e4, 1)
    compared = (ours.index != "Intercept") | ("stamp" not in names)
    assert (abs(ours.estimate * scale - estimates.values) < 1e-7 * errors.values)[compared].all()
    assert (abs(ours.std_error * scale / errors.values - 1) < 1e-7)[compared].all()


@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        ("gaussian", "cost ~ age * sex + stage + stamp + log(dose)", {}),
        ("gaussian", "log(cost) ~ 0 + stage + age + I(age^2)", {"robust": True}),
        ("gaussian", "ill ~ sqrt(age)", {"offset": "years"}),
        ("binomial", "ill ~ (age + stage) * sex + stamp + dose", {}),
        ("binomial", "ill ~ age + stage - 1", {"robust": True, "offset": "log(years)"}),
        ("poisson", "visits ~ age + sex:stage + log(dose)", {"offset": "log(years)"}),
        ("poisson", "visits ~ stamp + age", {"robust": True}),
    ],
)
def test_a_glm_is_the_pooled_one(pooled, rows, family, formula, options):
    result = pooled(stats.glm, rows, formula, family=family, **options)
    used = rows.dropna(subset=[x for x in ("age", "stage") if x in formula])
    used = used.assign(stamp_=(used.stamp - 1.7e9) / 1e4)
    offset = {"years": used.years, "log(years)": np.log(used.years)}.get(options.get("offset"))
    model = smf.glm(for_reference(formula), used, family=FAMILIES[family], offset=offset)
    fit = model.fit(tol=1e-13, cov_type="HC0" if options.get("robust") else "nonrobust")
    assert_close(result.table, fit.params, fit.bse)
    assert " ".join(list(result.table)[:6]) == "term estimate std_error ci_low ci_high p_value"
    if "stamp" not in formula:
        assert np.allclose(sorted(result.table.p_value), sorted(fit.pvalues), 1e-5, 0)
        assert np.allclose(sorted(result.table.ci_high), sorted(fit.conf_int()[1]))
    assert (result.summary["rows"], result.summary["left_out"]) == (len(used), 600 - len(used))
    if family == "binomial":
        usual = result.table[result.table.estimate < 700]
        assert np.allclose(usual.odds_ratio, np.exp(usual.estimate))
        assert abs(result.summary["auc"] - roc_auc_score(used.ill, fit.mu)) < 2e-3
        groups = result.calibration
        assert (groups.rows.sum(), groups.events.sum()) == (len(used), used.ill.sum())
        assert groups.predicted @ groups.rows == pytest.approx(fit.mu.sum())
        assert min(groups.events.min(), (groups.rows - groups.events).min()) >= 5


def test_an_intercept_is_in_raw_units(pooled, rows):
    intercept, slope = pooled(stats.glm, rows, "cost ~ stamp").table.estimate
    assert intercept + slope * rows.stamp.mean() == pytest.approx(rows.cost.mean(), 1e-10)


def test_a_cox_model_is_the_one_stratified_by_site(pooled, rows):
    formula = "age * sex + stage + stamp + log(dose)"
    result = pooled(stats.cox, rows, formula, time="days", event="ill")
    used = rows.dropna().assign(stamp_=lambda x: (x.stamp - 1.7e9) / 1e4)
    x = smf.ols(f"days ~ {for_reference(formula)}", used).data.orig_exog.iloc[:, 1:]
    fit = sm.PHReg(used.days, x, used.ill.values, strata=used.site.values, ties="efron").fit()
    assert_close(result.table, pd.Series(fit.params, x.columns), pd.Series(fit.bse))
    assert set(result.table.note) == {"stratified by site"}
    assert result.summary["events"] == used.ill.sum()


@pytest.mark.parametrize(
    ("kind", "formula", "words"),
    [
        ("binomial", "ill ~ age + twin", "separation.*'twin'"),
        ("binomial", "ill ~ age + safe", "separation.* by 'safe',"),
        ("poisson", "ill ~ age + safe", "separation.* by 'safe',"),
        ("cox", "age + safe", "separation.* by 'safe',"),
        ("binomial", "ill ~ age + sex + months", "collinearity: 'months' follows from 'age'"),
        ("gaussian", "cost ~ age + constant", "collinearity: 'constant' is the same"),
        ("gaussian", "cost ~ wider", r"collinearity: 'wider\[T.IV\]' is the same"),
        ("cox", "age + site", "collinearity.*'site'.*vary within sites"),
        ("gaussian", "months ~ age", "fit the response exactly"),
        ("gaussian", "seldom ~ age * stage", "too few rows: its 6 terms need 18"),
        ("binomial", "rare ~ age", "too few rows with the outcome"),
        ("gaussian", "rare ~ age", "too few rows with the outcome"),
        ("binomial", "ill ~ odd", "categories alone"),
        ("gaussian", "ill ~ odd", "categories alone"),
        ("poisson", "ill ~ sex + odd", "categories alone"),
        ("binomial", "ill ~ safe", "separation"),
    ],
)
def test_what_has_no_result_is_named_at_every_site(study, rows, kind, formula, words):
    frame = rows.assign(
        twin=rows.ill + rows.years / 20,
        safe=(1 - rows.ill) * (rows.years > 8),
        months=rows.age * 12,
        constant=0.1,
        wider=rows.stage.cat.add_categories("IV"),
        seldom=rows.cost[:17],
        rare=rows.index < 4,
        odd=1 + ((rows.ill.cumsum() <= 2) | ((rows.ill == 0) & (rows.years > 7))),
    )

    def script(peer):
        fit = partial(stats.cox, time="days", event="ill")
        fit = fit if kind == "cox" else partial(stats.glm, family=kind)
        with pytest.raises(stats.AnalysisError, match=words):
            fit(peer, frame[frame.site == peer.index], formula)
        return peer.all_reduce(1)

    assert study.run(script) == [4] * 4


def test_iterations_are_capped(pooled, rows, monkeypatch):
    monkeypatch.setattr(newton, "MOST_ITERATIONS", 3)
    with pytest.raises(stats.AnalysisError, match="did not converge in 3"):
        pooled(stats.glm, rows, "ill ~ age", family="binomial")


@pytest.mark.parametrize(
    ("formula", "hidden"),
    [
        ("cost ~ years + last", ["last[T.few]"]),
        ("cost ~ years + first", ["Intercept", "first[T.many]"]),
        ("cost ~ years + flag", ["flag"]),
        ("cost ~ years + coded", ["Intercept", "coded"]),
        ("cost ~ 0 + visits + sex", []),
    ],
)
def test_a_coefficient_that_tells_of_a_few_rows_is_hidden(pooled, rows, formula, hidden):
    few = np.where(rows.index < 3, "few", "many")
    frame = rows.assign(
        last=pd.Categorical(few, ["many", "few"]),
        first=pd.Categorical(few, ["few", "many"]),
        coded=1 + (few == "few"),
        flag=few == "few",
    )
    table = pooled(stats.glm, frame, formula).table
    assert list(table.term[table.note == "hidden"]) == hidden
    assert table[table.note == "hidden"].select_dtypes("number").isna().all(axis=None)


def test_a_small_count_of_rows_left_out_is_hidden_with_those_that_give_it(pooled, rows):
    result = pooled(stats.glm, rows.assign(x=rows.years[2:]), "ill ~ x", family="binomial")
    assert [result.summary[x] for x in ("rows", "left_out", "events")] == [None] * 3
    assert list(result.calibration) == ["predicted", "observed"]


def test_so_is_a_count_of_events_that_leaves_only_a_few_rows(pooled, rows):
    result = pooled(stats.cox, rows.assign(ill=rows.index > 2), "years", time="days", event="ill")
    assert (result.summary["rows"], result.summary["events"]) == (600, None)


def test_sites_that_mean_different_things_are_stopped(study, rows):
    def script(peer):
        own = rows.assign(sex=rows.sex.cat.reorder_categories(["f", "m"])) if peer.index else rows
        stats.glm(peer, own, "cost ~ sex")

    all_raise(study.outcomes(script), lcc.ClusterError, "gave glm different arguments")
    text = study.outcomes(lambda peer: stats.glm(peer, rows.astype({"sex": str}), "cost ~ sex"))
    all_raise(text, TypeError, "'sex' holds no numbers")


def test_without_a_dictionary_only_the_columns_in_use_count(pooled, rows):
    odd = pd.Categorical(np.where(rows.ill, "no", "No"))
    frame = rows.assign(odd=odd).rename(columns={"years": 0})
    estimates = pooled(stats.glm, frame, "cost ~ `0`").table.estimate.tolist()
    assert estimates == pytest.approx(np.polyfit(rows.years, rows.cost, 1)[::-1])


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        (lambda x: x.assign(years=pd.Categorical(["a"] * len(x))), TypeError, "2 to 100 levels"),
        (lambda x: pd.concat([x, x.years], axis=1), ValueError, "one column 'years', and has 2"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(study, rows, change, kind, words):
    all_raise(study.outcomes(lambda peer: stats.table(peer, change(rows), ["years"])), kind, words)


@pytest.mark.parametrize("times", ["15", 365])
def test_times_must_be_a_list(study, rows, times):
    run = partial(stats.survival, frame=rows, time="days", event="ill", times=times)
    all_raise(study.outcomes(run), TypeError, "times must be a list of numbers")


def test_differential_privacy_is_refused(tmp_path, rows):
    dp = lcc.DifferentialPrivacy(epsilon=300, delta=1e-5, clip=1, steps=5, rows=10)
    with Peers(tmp_path, dp=dp) as study:
        outcomes = study.outcomes(lambda peer: stats.table(peer, rows, ["age"]))
    all_raise(outcomes, lcc.UnsupportedError, "[dp]")


def test_an_outlier_is_not_taken_for_separation(pooled, rows):
    """statsmodels needs to start from the fit without it."""
    frame = rows.dropna(subset="age").copy()
    start = smf.logit("ill ~ age", frame.drop(one := frame.ill.idxmax())).fit(disp=0).params
    frame.loc[one, "age"] = 9_999_999
    model = smf.glm("ill ~ age", frame, family=FAMILIES["binomial"])
    with np.errstate(over="ignore"):
        fit = model.fit(start, tol=1e-13)
    table = pooled(stats.glm, frame, "ill ~ age", family="binomial").table
    assert_close(table, fit.params, fit.bse)
