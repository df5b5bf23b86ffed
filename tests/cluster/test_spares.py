from torch_lcc.net import spares


def test_memory_is_used_again_only_once_nothing_views_it(monkeypatch):
    pool, size = spares.Spares(), spares._LEAST_BYTES
    view = pool.allocate(2 * size).fill_(1)[:9]
    other = pool.allocate(size).fill_(2)
    assert view.eq(1).all()
    address = view.data_ptr()
    del view
    again = pool.allocate(size)
    assert (again.data_ptr(), again.nbytes) == (address, size)
    del again, other
    assert len(pool._free) == 2
    monkeypatch.setattr(spares, "_IDLE_SECONDS", -1)
    pool.review()
    assert not pool._free
