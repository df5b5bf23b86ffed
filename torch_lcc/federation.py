"""Where a pickle from release 0.2.0 looks for a federation's moments and reports."""

import sys

from torch_lcc.queries import moments
from torch_lcc.rounds import report

sys.modules[f"{__name__}.coordinator"] = sys.modules[__name__]
sys.modules[f"{__name__}.coordinator.moments"] = moments
sys.modules[f"{__name__}.coordinator.report"] = report
