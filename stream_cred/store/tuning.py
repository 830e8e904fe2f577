"""A store's timings and sizes. They are read when they are used, so that a test can set them."""

from dataclasses import dataclass


@dataclass
class Tuning:
    # How long to wait for another thread or process that is opening, closing or using a store.
    settling_seconds: float = 2.0
    poll_seconds: float = 0.01
    # The write-ahead log is moved into the file at about this length, which keeps readers quick.
    longest_log_bytes: int = 2**22
    segment_events: int = 2**16  # in a full segment
    # How many small segments may follow the last full one before some are merged.
    most_small_segments: int = 256


TUNING = Tuning()
