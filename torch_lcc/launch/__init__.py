"""How a cluster's processes start and meet: keys, torchrun's ranks, gloo and helpers."""
