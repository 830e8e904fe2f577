"""A one-node Apache Kafka broker on loopback, for trying the consumer and for the tests."""

import contextlib
import hashlib
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

HOST = "127.0.0.1"
VERSION = "4.4.0"
_POM = Path(__file__).with_name("pom.xml")
_BUILD = Path(__file__).parents[2] / "build"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies"
_CLUSTER = "c3RyZWFtLWNyZWQtdGVzdA"
_START_SECONDS = 120  # a broker needs about ten, and far more on a busy machine
_LOG_TAIL = 3000  # characters of its log to show when it fails
_SETTINGS = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "num.partitions": 4,
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "log.cleaner.dedupe.buffer.size": 2**23,
    # Short waits, so that a dead worker or a killed broker is replaced in seconds.
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 3000,
}


def lacks() -> str | None:
    """What this machine needs in order to run a broker, if anything."""
    for tool in ("java", "mvn"):
        if not shutil.which(tool):
            return f"a Kafka broker needs Java 17 and Maven: {tool} not found"
    return None


def jars(pom: Path, version: str) -> Path:
    """The folder of the jars that this file lists, which Maven fetches the first time."""
    digest = hashlib.sha256(pom.read_bytes()).hexdigest()[:8]
    folder = _BUILD / f"kafka-{version}-{digest}"
    if not folder.exists():
        _fetch_jars(pom, version, folder)
    return folder


def _fetch_jars(pom: Path, version: str, folder: Path) -> None:
    """Fill a draft and then rename it, so that no other process sees half of the jars."""
    _BUILD.mkdir(exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=_BUILD))
    options = ("-DincludeScope=runtime", f"-DoutputDirectory={draft}", f"-Dkafka={version}")
    try:
        command = ("mvn", "-B", "-q", "-f", pom, _COPY, *options)
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"Maven could not fetch Kafka's jars:\n{done.stdout}{done.stderr}")
        with contextlib.suppress(OSError):  # another process got there first
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def java(pom: Path, version: str, log: Path, *arguments: str | Path) -> subprocess.Popen[bytes]:
    options = ("-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Dlog4j2.level=WARN")
    with log.open("ab") as file:
        command = ["java", *options, "-cp", f"{jars(pom, version)}{os.sep}*", *arguments]
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)


def write_properties(path: Path, settings: Mapping[str, object]) -> Path:
    path.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    return path


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


class Broker:
    """A broker that keeps its data and its log in `folder`.

    `secure` names more listeners, such as SASL_SSL; `addresses` then holds theirs too.
    `scram` gives it users, each as SCRAM-SHA-256=[name=ann,password=secret].
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        secure: tuple[str, ...] = (),
        settings: Mapping[str, object] | None = None,
        scram: tuple[str, ...] = (),
        version: str = VERSION,
    ) -> None:
        self._version = version
        self._users = [f"--add-scram={user}" for user in scram]
        self.folder = folder
        self.port = port or free_port()
        self.address = f"{HOST}:{self.port}"
        self.addresses = {"PLAINTEXT": self.address}
        self.addresses |= {name: f"{HOST}:{free_port()}" for name in secure}
        self.log = folder / "broker.log"
        self.process: subprocess.Popen[bytes] | None = None

        folder.mkdir(parents=True, exist_ok=True)
        properties = {**_SETTINGS, **self._places(), **(settings or {})}
        self._config = write_properties(folder / "server.properties", properties)

    def _places(self) -> dict[str, object]:
        """The settings that say where this broker listens and writes."""
        controller = f"{HOST}:{free_port()}"
        listeners = ",".join(f"{name}://{address}" for name, address in self.addresses.items())
        protocols = [f"{name}:{name}" for name in self.addresses] + ["CONTROLLER:PLAINTEXT"]
        return {
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": ",".join(protocols),
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": self.folder / "data",
        }

    def _java(self, *arguments: str | Path) -> subprocess.Popen[bytes]:
        return java(_POM, self._version, self.log, *arguments)

    def start(self) -> None:
        if not (self.folder / "data" / "meta.properties").exists():
            tool = ("kafka.tools.StorageTool", "format", f"--cluster-id={_CLUSTER}")
            if self._java(*tool, *self._users, "--config", self._config).wait():
                raise RuntimeError(f"The broker's folder cannot be formatted:\n{self._tail()}")
        if self._listens():
            raise RuntimeError(f"Something already listens on {self.address}.")
        self.process = self._java("kafka.Kafka", self._config)
        deadline = time.monotonic() + _START_SECONDS
        while not self._listens():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"The broker did not start:\n{self._tail()}")
            time.sleep(0.1)

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def _tail(self) -> str:
        return self.log.read_text(errors="replace")[-_LOG_TAIL:]

    def stop(self) -> None:
        """As a crash would. The broker recovers its logs when it starts again."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:  # such as Ctrl-C, which must not leave Java running
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
