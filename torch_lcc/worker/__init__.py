"""A worker: it dials an owner or a coordinator, and computes on the shares that it is sent."""

from torch_lcc.worker.command import main as main

__all__: list[str] = []
