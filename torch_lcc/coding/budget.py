"""What is asked of the workers, whichever polynomial they are to compute."""

from dataclasses import dataclass

from torch_lcc.coding.plan import Plan, plan


@dataclass(frozen=True)
class Budget:
    """The arguments of `plan` that are known before the degree is."""

    workers: int
    privacy: int
    stragglers: int
    adversaries: int
    shards: int | None = None
    verify: bool = False

    def plan(self, degree: int) -> Plan:
        return plan(degree=degree, **vars(self))
