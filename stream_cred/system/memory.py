"""Ask for memory before a library that cannot fail gently takes it."""

import numpy as np


def reserve(size: int) -> None:
    """Raise MemoryError unless this many bytes can be had. None of them is touched or kept.

    Code in Rust, as calamine and pydantic are, aborts the process when an allocation fails.
    """
    np.empty(size, np.uint8)
