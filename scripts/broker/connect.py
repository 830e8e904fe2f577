"""A standalone Kafka Connect worker on loopback, which runs Debezium."""

import subprocess
from collections.abc import Mapping
from pathlib import Path

from scripts.broker import HOST, VERSION, free_port, java, write_properties

_POM = Path(__file__).with_name("connect.xml")
_JSON = "org.apache.kafka.connect.json.JsonConverter"


def start(folder: Path, brokers: str, *connectors: Mapping[str, object]) -> subprocess.Popen[bytes]:
    """Started again with the same folder, it goes on from the offsets that it last saved."""
    worker = {
        "bootstrap.servers": brokers,
        "listeners": f"http://{HOST}:{free_port()}",
        "key.converter": _JSON,
        "value.converter": _JSON,
        "offset.storage.file.filename": folder / "offsets",
        "plugin.discovery": "service_load",
    }
    files = [
        write_properties(folder / f"connect-{number}.properties", settings)
        for number, settings in enumerate((worker, *connectors))
    ]
    main = "org.apache.kafka.connect.cli.ConnectStandalone"
    return java(_POM, VERSION, folder / "connect.log", main, *files)
