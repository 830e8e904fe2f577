"""A store's timings and sizes. They are read when they are used, so that a test can set them."""

from dataclasses import dataclass


@dataclass
class Settings:
    # How long to wait for another thread or process that is opening, closing or using a store.
    settling_seconds: float = 2.0
    poll_seconds: float = 0.01
    # The write-ahead log is moved into the file at about this length, which keeps readers quick.
    longest_log_bytes: int = 2**22


settings = Settings()
