"""A query is one class and one row of the table. This file is such a query."""

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.studies.rogue import about, rogue
from tests.studies.running import Files, rows, sites_for
from torch_lcc import queries
from torch_lcc.cli.explanation import explain
from torch_lcc.protocol.layout import Segment
from torch_lcc.protocol.text import typed
from torch_lcc.queries.base import SumQuery

SEGMENTS = [Segment("rows", (), None)]


class RowCount(SumQuery):
    description = True

    def segments(self, call):
        return SEGMENTS

    def values(self, call, weights):
        return [torch.tensor(len(self.local.data))]

    def words(self, call, encoding):
        return None, "its count of rows"

    @classmethod
    def parse(cls, description):
        return typed(description, bool)

    @classmethod
    def run(cls, asker):
        return int(asker.total(asker.call(), lambda _: SEGMENTS).values[0])


@pytest.fixture
def listed(monkeypatch):
    row = queries.Row("count", f"{__name__}.RowCount", "data", "the number of rows at all sites")
    monkeypatch.setattr(queries, "TABLE", [*queries.TABLE, row])


def test_a_new_query_runs_and_lends_its_words_to_explain_and_the_records(listed, tmp_path):
    sites = sites_for(nn.Linear(4, 3), rows([5, 7]), allow=["count"])
    files = Files(tmp_path, sites, recording=True)
    with files.running(sites) as federation:
        assert federation._study.run("count") == 12
    assert "count: the number of rows at all sites." in explain(files.agreement)
    assert files.audit("basel")[-1]["request"] == "count"
    assert any("for its count of rows" in line for line in files.terminals["basel"])


def test_a_site_that_lists_what_it_allows_refuses_a_new_query(listed, tmp_path):
    sites = sites_for(nn.Linear(4, 3), rows([5, 7]), allow=["loss"])
    refusal = pytest.raises(lcc.ClusterError, match="does not allow 'count'")
    with Files(tmp_path, sites).running(sites) as federation, refusal:
        federation._study.run("count")


def test_a_query_that_is_not_in_the_table_is_refused(tmp_path):
    net = nn.Linear(4, 3)
    with pytest.raises(ValueError, match="allow can name"):
        sites_for(net, rows([5, 7]), allow=["count"])
    with rogue(tmp_path, net, sites_for(net, rows([5, 7]))) as hq:
        refusal = hq.ask(0, about(hq.honest(), kind="count"), sized=False)
    assert "does not allow 'count'" in refusal


def test_explain_calls_a_query_noisy_only_if_it_is():
    assert all(bool(row.with_dp) == row.load().spends_budget for row in queries.TABLE)
