"""How much of a tariff's work is done at once. Each figure is read when it is used."""

import os
from dataclasses import dataclass


@dataclass
class Tuning:
    # Draws times classes that a fit holds in memory. Replicated responses are drawn a block at a
    # time, so another size gives a large tariff other predictive checks from the same seed.
    block_cells: int = 2**20
    # Threads that simulate classes for loadings. Their number changes no digit.
    workers: int = os.cpu_count() or 1
    # Simulated losses, over all classes, that wait in memory to be added up.
    pending_losses: int = 2**22


TUNING = Tuning()
