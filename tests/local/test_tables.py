"""A site's table means what it would on the pooled rows, or the site is told why not."""

import datetime
import io
import pickle
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import error
from tests.studies.running import rows, sites_for, study, worst_error
from torch_lcc.joint.identifiers import digest_of_ids
from torch_lcc.local import cells
from torch_lcc.queries.moments import Moments

NAMES = list("abcd")


def frame(x):
    return pd.DataFrame(np.asarray(x), columns=NAMES[: x.shape[1]])


def products(a, b):
    return a.T @ b


FRAMES = {
    "nullable": lambda table: table.convert_dtypes(),
    "arrow types": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda table: table.astype("category"),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "arrow dictionaries": lambda table: pa.Table.from_pandas(table.astype("category")),
    "pandas on those": lambda table: FRAMES["arrow dictionaries"](table).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow runs": lambda table: pa.table(
        {name: pc.run_end_encode(pa.array(x)) for name, x in table.items()}
    ),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_librarys_table_gives_the_pooled_gradient(tmp_path, kind):
    net, data = nn.Linear(4, 3), rows([9, 4])
    tables = {
        name: (FRAMES[kind](frame(x)[order]), FRAMES[kind](frame(y[:, None]))["a"])
        for (name, (x, y)), order in zip(data.items(), (NAMES, NAMES[::-1]), strict=True)
    }
    with study(tmp_path, sites_for(net, tables), columns=tuple(NAMES)) as federation:
        assert worst_error(federation, net, data) < 1e-5


def test_missing_cells_count_as_missing_in_every_container(tmp_path):
    x = np.ma.masked_equal(np.random.default_rng(0).integers(5, size=(20, 2)), 0)
    table, y = frame(x.astype(float).filled(np.nan)).astype("Int64"), np.zeros(20)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tensor = torch.masked.masked_tensor(torch.tensor(x.data), torch.tensor(~x.mask))
        forms = [x, tensor, *(convert(table) for convert in FRAMES.values())]
        sites = {f"s{i}": lcc.Site(data=(form, y)) for i, form in enumerate(forms)}
        sites["items"] = lcc.Site(data=list(zip(x, y, strict=True)))
        with study(tmp_path, sites) as federation:
            count, mean, _ = federation.moments()
    assert count.tolist() == (len(sites) * x.count(0)).tolist()
    assert mean.tolist() == pytest.approx(x.mean(0).tolist())


@pytest.mark.parametrize("form", [np.ma.masked_invalid, pl.Series, pa.array])
def test_under_privacy_a_missing_cell_changes_no_other(form):
    whole = cells.read(form([3.0, 2.0**60]), "", [])
    missing = np.nan if form is np.ma.masked_invalid else None
    more = cells.read(form([3.0, 2.0**60, missing]), "", [])
    np.testing.assert_array_equal(more, [*whole, np.nan])


def test_indexes_that_disagree_are_warned_of():
    x, y = frame(np.eye(4)), pd.Series(range(4))
    with pytest.warns(UserWarning, match="different indexes"):
        lcc.Site(data=(x[::-1], y))
    with pytest.warns(UserWarning, match="labelled index.*ids="):
        lcc.Site().offer(products, x.set_axis(list("wxyz")), bound=1)
    with pytest.warns(UserWarning, match="x and ids have different indexes"):
        lcc.Site().offer(products, x[::-1], bound=1, ids=y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lcc.Site(data=(x[::-1], y[::-1].set_axis([3.0, 2.0, 1.0, 0.0])))
        lcc.Site().offer(products, x.set_axis([0, 1, 2, 3]), bound=1)
        lcc.Site().offer(products, x[::-1], bound=1, ids=y[::-1])


def test_a_column_that_the_first_site_lacks_is_named_unless_columns_leaves_it_out():
    blood = [pd.get_dummies(pd.Series(list(levels))) for levels in ("AB", "ABO")]
    sites = {f"s{i}": lcc.Site(data=(x, np.zeros(len(x)))) for i, x in enumerate(blood)}
    with pytest.warns(UserWarning, match="site s0 lacks site s1's columns 'O'"):
        lcc.Federation.local(sites, workers=2).close()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lcc.Federation.local(sites, workers=2, columns=["A", "B"]).close()


def test_tables_that_cannot_be_read_are_refused_by_name():
    with pytest.raises(TypeError, match="collect"):
        lcc.Site(data=(pl.LazyFrame({"a": [1]}), np.ones(1)))
    with pytest.raises(ValueError, match="column 'b' has a blank"):
        lcc.Site().offer(products, pl.DataFrame({"a": [1, 2], "b": [1, None]}), bound=9)
    with pytest.raises(TypeError, match="column 'a' is a number; turn times into seconds"):
        lcc.Site().offer(products, pl.DataFrame({"a": [datetime.date(2024, 1, 1)]}), bound=9)


def test_integers_stay_integers_in_every_librarys_table(tmp_path):
    cents = frame(np.random.default_rng(0).integers(10**8, size=(300, 1)))
    for kind, convert in FRAMES.items():
        sites = {name: lcc.Site() for name in "ab"}
        for site in sites.values():
            site.offer(products, convert(cents), bound=10**8)
        with study(tmp_path / kind, sites, workers=3) as federation:
            assert federation.evaluate(products).tolist() == [
                [sum(x * x for x in cents.a.tolist())]
            ]


DAYS = pd.Series(pd.to_datetime(["2024-01-01 00:00:00", "2024-03-01 12:00:00"]))
EQUAL_IDS = {
    "numbers": [
        [7, 10**17],
        ["7", str(10**17)],
        [Decimal("7.0"), Decimal("1e17")],
        [Fraction(7), 1e17],
        np.array([7, 10**17], np.uint64),
        torch.tensor([[7], [10**17]]),
        pd.Series([7, 10**17], dtype="int64[pyarrow]"),
        pl.DataFrame({"id": [7, 10**17]}),
        pa.array([7, 10**17]),
    ],
    "fractions": [
        [0.1, 2.5],
        [Decimal("0.10"), "2.5"],
        np.array([0.1, 2.5], np.float32),
        torch.tensor([0.1, 2.5]),
        pl.Series([0.1, 2.5], dtype=pl.Float32),
    ],
    "times": [
        DAYS,
        DAYS.to_numpy("M8[ns]"),
        DAYS.to_numpy("M8[h]"),
        pd.DatetimeIndex(DAYS).tz_localize("UTC").tz_convert("Asia/Tokyo"),
        [datetime.date(2024, 1, 1), datetime.datetime(2024, 3, 1, 12)],
        pl.from_pandas(DAYS),
        pa.array(DAYS),
    ],
    "spans": [DAYS - DAYS[0], (DAYS - DAYS[0]).to_numpy("m8[h]")],
    "pairs": [
        [(1, "a"), (2, "b")],
        pd.MultiIndex.from_arrays([[1.0, 2.0], ["a", "b"]]),
        pd.DataFrame({"n": [1, 2], "s": ["a", "b"]}),
        pl.DataFrame({"n": [1, 2], "s": ["a", "b"]}),
    ],
}


@pytest.mark.parametrize("kind", EQUAL_IDS)
def test_equal_ids_are_equal_in_any_type(kind):
    first, *others = (digest_of_ids(ids, 2) for ids in EQUAL_IDS[kind])
    assert others == [first] * len(others)
    assert first != digest_of_ids(list(EQUAL_IDS[kind][0])[::-1], 2)


@pytest.mark.parametrize(
    "ids", [pl.Series([1, None]), np.ma.masked_equal([1, 2], 2), DAYS.shift(), [1, Decimal("nan")]]
)
def test_a_missing_id_is_refused(ids):
    with pytest.raises(ValueError, match="missing"):
        digest_of_ids(ids, 2)


def fitted(x):
    layer = lcc.nn.Standardize(x.shape[1])
    return layer.fit(Moments(None, x.mean(0), x.std(0, correction=0)))


def test_standardize_centres_timestamps_in_full_also_after_a_checkpoint():
    x = (torch.tensor([1.7e9, 0]).double() + torch.randint(60, (50, 2))).long()
    layer, wanted = fitted(x.double()), (x - x.double().mean(0)) / x.double().std(0, correction=0)
    torch.save(layer.state_dict(), saved := io.BytesIO())
    loaded, state = lcc.nn.Standardize(2), torch.load(io.BytesIO(saved.getvalue()))
    loaded.load_state_dict(state)
    assert list(state) == ["mean", "std"]
    for result in (layer(x), layer(x.double()), loaded(x)):
        assert (result.dtype, error(result, wanted) < 1e-6) == (torch.float32, True)
    assert fitted(torch.randn(50, 2).double()).state_dict()["mean"].dtype == torch.float32
    del layer._buffers["_remainder"]  # As release 0.2.0 pickled it.
    assert pickle.loads(pickle.dumps(layer))(x).shape == x.shape
    with pytest.raises(lcc.RangeError, match=r"column 0 does not fit torch\.float16"):
        lcc.nn.Standardize(2).half().fit(Moments(None, x[0].double(), x[1]))


@pytest.mark.parametrize("parts", [lambda x: (x,), lambda x: [x, x, x], lambda x: (x, [0] * 9)])
def test_parts_of_rows_that_are_no_pair_are_warned_of(parts):
    with pytest.warns(UserWarning, match="as a Dataset.*TensorDataset"):
        lcc.Site(data=parts(torch.randn(9, 4)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lcc.Site(data=torch.randn(9, 4, 4).unbind())
        lcc.Site(data=[(torch.randn(4), 0)] * 3)
