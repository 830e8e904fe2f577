"""A small claim system that keeps its premiums in a store. Run: python examples/embedding.py"""

import tempfile
from datetime import UTC, datetime
from pathlib import Path

import stream_cred as sc

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)
MESSAGES = [
    ("cover", {"event_id": "Y-2026", "time": "2026-01-01", "exposure": 6}),
    ("reserve", {"event_id": "C-1", "time": "2026-03-01", "amount": 900}),
    ("redelivery", {"event_id": "C-1", "time": "2026-03-01", "amount": 900}),
    ("revision", {"event_id": "C-1", "revision": 1, "amount": 1200}),
    ("second claim", {"event_id": "C-2", "time": "2026-05-10", "amount": 400}),
    ("void", {"event_id": "C-2", "void": True}),
]
LATE = ("late claim", {"event_id": "C-3", "time": "2026-02-01", "amount": 200})


def handle(engine: sc.Engine, label: str, fields: dict) -> None:
    quote = engine.update("POL-1", **fields)
    # The event is on disk now, so this is the place to acknowledge the message.
    print(f"{label:<13}{quote.status:<10}{quote.premium:4.0f}")


def audit(store: Path, quoted_at: datetime) -> None:
    with sc.Engine.open(store, readonly=True) as engine:
        for step in engine.explain("POL-1").to_pylist():
            print(f"{step['event_id']:<13}{step['status']:<10}{step['premium_after']:4.0f}")
        [then] = engine.premiums(known_at=quoted_at).to_pylist()
        print(f"Quoted before the restart: {then['premium']:.0f}")


def main(store: Path) -> None:
    with sc.Engine.open(store, MODEL) as engine:
        for message in MESSAGES:
            handle(engine, *message)
    quoted_at = datetime.now(UTC)

    print("-- restart: the last message comes again")
    with sc.Engine.open(store) as engine:
        handle(engine, *MESSAGES[-1])
        handle(engine, *LATE)
        print("-- audit, beside the writer")
        audit(store, quoted_at)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "book.db")
