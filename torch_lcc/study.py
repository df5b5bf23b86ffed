"""Where a pickle from release 0.2.0 looks for `DifferentialPrivacy`."""

import sys

from torch_lcc.protocol import agreement

sys.modules[f"{__name__}.differential"] = agreement
