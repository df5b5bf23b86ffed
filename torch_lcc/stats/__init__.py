"""Tables, regressions and survival curves on the pooled rows of several sites.

Each analysis is a few calls of `Peer.all_reduce`. It needs the `stats` extra.
"""

import importlib.util

_PACKAGES = "formulaic matplotlib openpyxl pandas statsmodels"
for _name in _PACKAGES.split():
    if importlib.util.find_spec(_name) is None:
        raise ImportError(
            f"analyses need {_name}, which comes with the stats extra. Run "
            f'`pip install {_PACKAGES}`, or `pip install ".[stats]"` in a clone.'
        )

from torch_lcc.stats.api import Dictionary, cox, glm, survival, table  # noqa: E402
from torch_lcc.stats.results import AnalysisError, Result  # noqa: E402

__all__ = ["AnalysisError", "Dictionary", "Result", "cox", "glm", "survival", "table"]
