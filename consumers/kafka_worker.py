"""A Kafka worker that takes its settings from the environment. kafka_worker.env lists them.

It exits with 0 after SIGTERM or Ctrl-C, with 2 if a setting is wrong, and with 1 if Kafka or the
store fails. Logins are read by stream-cred itself, from STREAM_CRED_KAFKA_* or the file that
STREAM_CRED_CONFIG names, so they appear in no argument and no log.
"""

import argparse
import difflib
import logging
import os
import re
import signal
import sys
import threading
import time
import warnings
from typing import Any

import stream_cred as sc

PREFIX = "STREAM_CRED_"
GRACE = 20  # seconds that a stopped worker may take
# These go to sc.Consumer unchanged, under the same names in lower case.
PASSED_ON = (
    "STORE",
    "GROUP_ID",
    "TIME_FORMAT",
    "VALUED_AT",
    "PARTITIONER",
    "CLIENT",
    "CONFIG",
    "METRICS",
    "ENVELOPE",
    "PREMIUMS_TOPIC",
    "REJECTS_TOPIC",
)
SETTINGS = ("BROKERS", "TOPIC", "MODEL", "COLUMNS", "FACTORS", "IGNORE", "UNTIL_IDLE", *PASSED_ON)

log = logging.getLogger("stream_cred")


def setting(name: str) -> str:
    """An empty variable counts as unset, since deployment templates often pass those on."""
    return os.environ.get(PREFIX + name, "").strip()


def listed(name: str) -> list[str]:
    return [item.strip() for item in setting(name).split(",") if item.strip()]


def check_names() -> None:
    """Refuse a misspelt variable, whose setting would otherwise be ignored in silence."""
    given = {name.removeprefix(PREFIX) for name in os.environ if name.startswith(PREFIX)}
    for name in sorted(given.difference(SETTINGS)):
        for meant in difflib.get_close_matches(name, SETTINGS, n=1, cutoff=0.75):
            raise sc.InputError(f"{PREFIX}{name} is not a setting. Did you mean {PREFIX}{meant}?")
    has_brokers = setting("CONFIG") or setting("KAFKA_BOOTSTRAP_SERVERS")
    needed = ["TOPIC"] if has_brokers else ["BROKERS", "TOPIC"]
    if missing := [PREFIX + name for name in needed if not setting(name)]:
        raise sc.InputError(f"Set {' and '.join(missing)}. kafka_worker.env lists the settings.")


def columns() -> dict[str, list[str]]:
    keys: dict[str, list[str]] = {}
    for pair in listed("COLUMNS"):
        field, _, key = map(str.strip, pair.partition("="))
        if not key:
            raise sc.InputError(f"{PREFIX}COLUMNS must be FIELD=KEY pairs, as in amount=paid.")
        keys.setdefault(field, []).append(key)
    return keys


def until_idle() -> float | None:
    try:
        return float(setting("UNTIL_IDLE")) if setting("UNTIL_IDLE") else None
    except ValueError:
        raise sc.InputError(f"{PREFIX}UNTIL_IDLE must be a number of seconds.") from None


def consume(stopping: threading.Event, flags: dict[str, bool]) -> dict[str, int]:
    check_names()
    options: dict[str, Any] = {name.lower(): setting(name) for name in PASSED_ON if setting(name)}
    options |= flags
    consumer = sc.Consumer(
        setting("BROKERS") or None,
        listed("TOPIC"),
        sc.load_model(setting("MODEL")) if setting("MODEL") else None,
        columns=columns(),
        factors=listed("FACTORS"),
        ignore=listed("IGNORE"),
        **options,
    )

    def stop_when_asked() -> None:
        stopping.wait()
        consumer.stop()
        time.sleep(GRACE)
        log.warning(
            "Ending without waiting for Kafka. The next start goes on from the last commit."
        )
        os._exit(0)

    threading.Thread(target=stop_when_asked, daemon=True).start()
    return consumer.run(until_idle())


def with_variable_names(message: str) -> str:
    """stream-cred's errors name its command's flags, such as --group-id. Name our variables."""
    for name in SETTINGS:
        flag = "--" + name.lower().replace("_", "-")
        message = re.sub(rf"(?<!\S){flag}(?![\w-])", PREFIX + name, message)
    return message


def start_logging() -> None:
    # Not on the root logger: the Kafka library's own records might quote a login.
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    warnings.simplefilter("always", sc.DataWarning)
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)


def main() -> int:
    stopping = threading.Event()

    def stop(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second one ends it at once, as a crash would
        stopping.set()

    # First, so that a signal is not lost while the engine is still being imported.
    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)

    # These are flags so that they hold for one start, and do not linger in a deployment.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set-model", action="store_true", help="change a stopped group's model")
    parser.add_argument("--accept-loss", action="store_true", help="go on past deleted messages")
    parser.add_argument("--accept-feed", action="store_true", help="go on past many rejects")
    parser.add_argument("--take-over", action="store_true", help="replace another book's premiums")
    flags = vars(parser.parse_args())

    start_logging()
    try:
        counts = consume(stopping, flags)
    except (sc.InputError, sc.BrokerError, sc.StoreError) as error:
        log.error("%s", with_variable_names(str(error)))
        return 2 if isinstance(error, sc.InputError) else 1
    events = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    log.info("Stopped. Events: %s.", events or "none")
    return 0


if __name__ == "__main__":
    sys.exit(main())
