import numpy as np
import pandas as pd
import pytest

from tests.peer.running import Peers


@pytest.fixture(scope="package")
def study(tmp_path_factory):
    with Peers(tmp_path_factory.mktemp("peers"), 4) as running:
        yield running


@pytest.fixture(scope="package")
def rows():
    """Raw units from 1e-7 to 1e9, missing values, and four unlike sites.

    Site 1 lacks a level, site 2 has no event, and site 3 has no complete row.
    """
    rng, n = np.random.default_rng(0), 600
    frame = pd.DataFrame(
        {
            "site": rng.choice(4, n, p=[0.6, 0.3, 0.08, 0.02]),
            "age": rng.normal(60, 10, n).round(),
            "stamp": 1.7e9 + rng.normal(0, 1e4, n),
            "dose": rng.lognormal(size=n) * 1e-7,
            "sex": pd.Categorical(rng.choice(["m", "f"], n), ["m", "f"]),
            "stage": pd.Categorical(rng.choice(["I", "II", "III"], n), ["I", "II", "III"]),
            "years": rng.uniform(0.5, 9, n),
        }
    )
    frame.loc[(frame.site == 1) & (frame.stage == "III"), "stage"] = "II"
    risk = (frame.age - 60) / 20 + (frame.sex == "f") * 0.6 + np.log(frame.dose * 1e7) / 3
    frame["ill"] = (rng.logistic(size=n) < risk) * (frame.site != 2)
    frame["visits"] = rng.poisson(np.exp(risk) * frame.years)
    frame["cost"] = 1e8 + 1e6 * (risk + rng.normal(size=n) * frame.years)
    frame["days"] = (rng.exponential(100, n) / np.exp(risk)).round(-1)
    frame.loc[(rng.random(n) < 0.05) | (frame.site == 3), "age"] = np.nan
    frame.loc[rng.random(n) < 0.05, "stage"] = np.nan
    return frame.astype({"ill": int})


@pytest.fixture(scope="package")
def pooled(study):
    """Runs an analysis at each site, and gives the result that all must share."""

    def run(function, frame, *args, **options):
        def script(peer):
            return function(peer, frame[frame.site == peer.index], *args, **options)

        first, *others = study.run(script)
        assert all(x.table.equals(first.table) and x.summary == first.summary for x in others)
        return first

    return run
