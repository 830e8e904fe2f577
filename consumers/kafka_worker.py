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
MISSPELLING = 0.75  # the likeness to a setting's name, from which on an unknown one is refused
# These are flags so that they hold for one start, and do not linger in a deployment.
FLAGS = {
    "--set-model": "change a stopped group's model",
    "--accept-loss": "go on past deleted messages",
    "--accept-feed": "go on past many rejects",
    "--take-over": "replace another book's premiums",
}
PLACEHOLDERS = {"BROKERS": "HOST:PORT", "MODEL": "FILE", "STORE": "FILE"}  # in advice

log = logging.getLogger("stream_cred")


def setting(name: str) -> str:
    """An empty variable counts as unset, since deployment templates often pass those on."""
    return os.environ.get(PREFIX + name, "").strip()


def listed(name: str) -> list[str]:
    return [item.strip() for item in setting(name).split(",") if item.strip()]


def check_names() -> None:
    """Refuse a misspelt variable, whose setting would otherwise be ignored in silence."""
    names = {name.removeprefix(PREFIX) for name in os.environ if name.startswith(PREFIX)}
    for name in sorted(names.difference(SETTINGS)):
        alike = difflib.get_close_matches(name, SETTINGS, n=1, cutoff=MISSPELLING)
        if alike:
            meant = alike[0]
            raise sc.InputError(f"{PREFIX}{name} is not a setting. Did you mean {PREFIX}{meant}?")


def check_needed() -> None:
    has_brokers = setting("CONFIG") or setting("KAFKA_BOOTSTRAP_SERVERS")
    needed = ["TOPIC"] if has_brokers else ["BROKERS", "TOPIC"]
    missing = [PREFIX + name for name in needed if not setting(name)]
    if missing:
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
    if not setting("UNTIL_IDLE"):
        return None
    try:
        return float(setting("UNTIL_IDLE"))
    except ValueError:
        raise sc.InputError(f"{PREFIX}UNTIL_IDLE must be a number of seconds.") from None


def consume(stopping: threading.Event, flags: dict[str, bool]) -> dict[str, int]:
    check_names()
    check_needed()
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
    """Name this program's variables and flags, where an error names sc.Consumer's keywords.

    An error writes one as `name`, as name="value", as name=True, or as `name=...` for any value.
    """
    for flag in FLAGS:
        keyword = flag.removeprefix("--").replace("-", "_")
        message = message.replace(f"{keyword}=True", flag)
    message = re.sub(r'columns=\{"(\w+)": \.\.\.\}', rf"\1 in {PREFIX}COLUMNS", message)
    for name in SETTINGS:
        keyword = name.lower()
        variable = PREFIX + name
        message = message.replace(f"`{keyword}`", variable)
        placeholder = PLACEHOLDERS.get(name, "VALUE")
        message = message.replace(f"`{keyword}=...`", f"{variable} {placeholder}")
        message = re.sub(rf'\b{keyword}="([^"]*)"', rf"{variable} \1", message)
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

    parser = argparse.ArgumentParser(description=__doc__)
    for flag, purpose in FLAGS.items():
        parser.add_argument(flag, action="store_true", help=purpose)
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
