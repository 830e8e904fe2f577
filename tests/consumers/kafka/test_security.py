"""Settings, logins and certificates, on a broker of their own that checks rights."""

import json
import re
import shutil
import socket
import subprocess
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from contextlib import closing
from pathlib import Path

import pytest
from kafka import KafkaAdminClient
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

import stream_cred as sc
from scripts.broker import HOST, Broker, lacks
from stream_cred.consumers.kafka.clients.settings import read_settings
from tests.consumers.kafka.support import create, premiums, send
from tests.messages.registry import serving
from tests.support import MODELS

pytestmark = pytest.mark.exhaustive
SECRET, MODEL = "s3cret#=word", MODELS["severity"]
SCRAM, SCRAM_SECRET = ("SCRAM-SHA-256", "SCRAM-SHA-512"), "s3cret-scram"
OAUTH = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required"
LOGIN = {"security.protocol": "SASL_PLAINTEXT", "sasl.username": "ann", "sasl.password": SECRET}


@pytest.fixture(scope="module")
def keys(need, tmp_path_factory):
    need(None if shutil.which("openssl") else "openssl not found")
    folder = tmp_path_factory.mktemp("keys")
    for name in ("broker", "ann", "stranger"):
        command = f"openssl req -x509 -newkey rsa:2048 -days 2 -subj /CN={name} -out {name}.pem "
        command += f"-keyout {name}.key -addext subjectAltName=IP:{HOST} "
        command += "-nodes" if name == "broker" else f"-passout pass:{SECRET}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        parts = [(folder / f"{name}.{kind}").read_text() for kind in ("key", "pem")]
        (folder / f"{name}-both.pem").write_text("".join(parts))
    return folder


@pytest.fixture(scope="module")
def secure(need, keys, tmp_path_factory):
    need(lacks())
    users = "org.apache.kafka.common.security.plain.PlainLoginModule required "
    users += f'user_ann="{SECRET}" user_guest="{SECRET}";'
    scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    tokens = f'{OAUTH} unsecuredLoginStringClaim_sub="ann";'
    settings = {
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.sasl.enabled.mechanisms": ",".join(
            ("PLAIN", "OAUTHBEARER", *SCRAM)
        ),
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": tokens,
        **{f"listener.name.sasl_ssl.{name.lower()}.sasl.jaas.config": scram for name in SCRAM},
        "listener.name.sasl_plaintext.plain.sasl.jaas.config": users,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": users,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys / "broker-both.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "listener.name.ssl.ssl.truststore.type": "PEM",
        "listener.name.ssl.ssl.truststore.location": keys / "ann.pem",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:ann;User:CN=ann",
    }
    folder = tmp_path_factory.mktemp("secure")
    logins = tuple(f"{name}=[name=ann,password={SCRAM_SECRET}]" for name in SCRAM)
    listeners = ("SASL_PLAINTEXT", "SASL_SSL", "SSL")
    with Broker(folder, secure=listeners, settings=settings, scram=logins) as running:
        yield running


def test_login_from_a_file(cli, secure, topic, tmp_path, client):
    lines = "".join(f"{key} = {value}\n" for key, value in LOGIN.items())
    (tmp_path / "kafka.conf").write_text(f"# The login\n\n{lines}")
    (tmp_path / "log.csv").write_text("contract_id,amount\nA,70\n")
    MODEL.save("model.json")
    kafka = ["--brokers", secure.addresses["SASL_PLAINTEXT"], "--topic", topic]
    kafka += ["--config", "kafka.conf", "--client", client]
    assert cli("publish", "log.csv", *kafka).status == 0
    done = cli("consume", *kafka, "--model", "model.json", "--store", "b.db", "--until-idle", 0)
    assert done.status == 0
    assert [row["observed"] for row in premiums(secure, topic)] == [70]


def test_login_over_tls_from_the_environment(secure, keys, topic, monkeypatch, client):
    create(secure, topic, 1)
    send(secure, topic, [{"contract_id": "A", "amount": 70}])
    settings = LOGIN | {"security.protocol": "sasl_ssl", "ssl.ca.location": keys / "broker.pem"}
    for key, value in (settings | {"ssl.key.password": ""}).items():
        monkeypatch.setenv(f"STREAM_CRED_KAFKA_{key.upper().replace('.', '_')}", str(value))
    address, overridden = secure.addresses["SASL_SSL"], {"sasl.password": "old"}
    sc.Consumer(address, topic, MODEL, group_id="g", config=overridden, client=client).run(0)
    assert [row["observed"] for row in premiums(secure, topic)] == [70]


@pytest.fixture
def log_in(secure, keys, topic, client):
    """Consume an event over TLS."""

    def run(protocol, config):
        create(secure, topic, 1)
        send(secure, topic, [{"contract_id": "A", "amount": 70}])
        config = config | {"security.protocol": protocol, "ssl.ca.location": keys / "broker.pem"}
        where = (secure.addresses[protocol], topic, MODEL)
        sc.Consumer(*where, group_id=topic, config=config, client=client).run(0)
        assert [row["observed"] for row in premiums(secure, topic)] == [70]

    return run


@pytest.mark.parametrize("mechanism", SCRAM)
def test_scram(log_in, mechanism):
    log_in("SASL_SSL", LOGIN | {"sasl.mechanism": mechanism, "sasl.password": SCRAM_SECRET})


def test_a_stock_file_of_javas(cli, secure, keys, topic, client):
    Path("client.properties").write_text(
        f"bootstrap.servers={secure.addresses['SASL_SSL']}\nsecurity.protocol=SASL_SSL\n"
        f"sasl.mechanism={SCRAM[1]}\nssl.truststore.type=PEM\nacks=all\nlinger.ms=5\n"
        f"ssl.truststore.location={keys / 'broker.pem'}\nsasl.jaas.config=org.apache.kafka.common."
        f'security.scram.ScramLoginModule required username="ann" password="{SCRAM_SECRET}";\n'
    )
    Path("log.csv").write_text("contract_id,amount\nA,70\n")
    MODEL.save("model.json")
    kafka = ("--topic", topic, "--config", "client.properties", "--client", client)
    assert cli("publish", "log.csv", *kafka).status == 0
    done = cli("consume", *kafka, "--model", "model.json", "--store", "b.db", "--until-idle", 0)
    assert done.status == 0 and "linger.ms" in done.err and "s3cret" not in done.err
    assert [row["observed"] for row in premiums(secure, topic)] == [70]


def issue_token(path, headers, body):
    """An unsigned JWT, which the test's broker accepts."""
    if headers["Authorization"] != f"Basic {b64encode(b'rating:s3cret').decode()}":
        return 401, {}
    assert b"grant_type=client_credentials" in body and b"scope=kafka" in body
    parts = (
        {"alg": "none"},
        {"sub": "ann", "iat": int(time.time()) - 5, "exp": int(time.time()) + 600},
    )
    token = b".".join(urlsafe_b64encode(json.dumps(part).encode()).rstrip(b"=") for part in parts)
    return 200, {"access_token": f"{token.decode()}.", "expires_in": 600}


def test_oauth_with_client_credentials(log_in, refusal, secure):
    with serving(issue_token) as address:
        config = {"sasl.mechanism": "OAUTHBEARER", "sasl.oauthbearer.token.endpoint.url": address}
        jaas = f'{OAUTH} clientId="rating" clientSecret="s3cret" scope="kafka";'
        log_in("SASL_SSL", config | {"sasl.jaas.config": jaas})
        config |= {"security.protocol": "SASL_SSL", "sasl.oauthbearer.client.id": "rating"}
        config["sasl.oauthbearer.client.secret"] = "s3cret-not"
        assert "refused by the token endpoint" in refusal(secure.addresses["SASL_SSL"], config)


def manuals_rights(topic, group, mode, is_all):
    """The table of permissions in the manual. `is_all` adds those that it calls optional."""
    page = (Path(__file__).parents[3] / "docs" / "guides" / "kafka-deploying.md").read_text("utf-8")
    table = page.split("## Permissions")[1].split("\n## ")[0]
    for kind, name, needed, optional in re.findall(
        r"^\| (.*?) `(.*?)` \| (.*?) \|(.*?)\|", table, re.M
    ):
        if mode == "group" or "G" not in name:
            resource = {"topic": "TOPIC", "group": "GROUP"}.get(kind, "TRANSACTIONAL_ID")
            match = "LITERAL" if resource != "TRANSACTIONAL_ID" else "PREFIXED"
            own = re.sub("[TG]", lambda found: topic if found[0] == "T" else group, name)
            pattern = ResourcePattern(ResourceType[resource], own, ACLResourcePatternType[match])
            for right in re.findall(r"\b[A-Z]\w+", f"{needed} {optional * is_all}"):
                operation = ACLOperation[right.upper().replace("CONFIGS", "_CONFIGS")]
                yield ACL("User:guest", "*", operation, ACLPermissionType.ALLOW, pattern)


@pytest.mark.parametrize("is_all", [False, True], ids=["needed", "all"])
@pytest.mark.parametrize("mode", ["store", "group"])
def test_the_manuals_permissions_suffice(secure, topic, client, mode, is_all, tmp_path, caplog):
    group, size = f"g-{topic}", {"max_message_bytes": 2**22}
    create(secure, topic, 2)
    create(secure, f"{topic}.premiums", 2, cleanup_policy="compact")
    create(secure, f"{topic}.rejects", 2, **size)
    create(secure, f"{topic}.{group}.ledger", 2, retention_ms=-1, **size)
    rights = [*manuals_rights(topic, group, mode, is_all)]
    with closing(KafkaAdminClient(bootstrap_servers=secure.address)) as admin:
        admin.create_acls(rights)
    create(secure, f"{topic}-after", 1)  # the broker learns of it after the rights
    own = {"store": tmp_path / "book.db"} if mode == "store" else {"group_id": group}
    own |= {"config": LOGIN | {"sasl.username": "guest"}, "client": client}
    for model in (MODEL, MODEL._with(floor=0) if mode == "group" else MODEL):
        send(secure, topic, [{"contract_id": "A", "amount": 70}, {"key": b"A", "value": b"?"}])
        address = secure.addresses["SASL_PLAINTEXT"]
        counts = sc.Consumer(address, topic, model, set_model=mode == "group", **own).run(0)
        assert (counts["applied"], counts["rejected"]) == (1, 1)
    assert [row["events"] for row in premiums(secure, topic)] == [2]
    assert [f"Allow {right}" in caplog.text for right in ("Read", "DescribeConfigs")] == [
        not is_all
    ] * 2


@pytest.mark.parametrize("files", [("ann.pem", "ann.key"), ("ann-both.pem",)], ids=len)
def test_a_client_certificate(log_in, keys, files):
    names = ("ssl.certificate.location", "ssl.key.location")
    config = {name: keys / file for name, file in zip(names, files, strict=False)}
    log_in("SSL", config | {"ssl.key.password": SECRET})


@pytest.fixture
def refusal(client, capfd, caplog):
    def run(address, config, topic="T"):
        config = config | {"request.timeout.ms": 2000}
        with pytest.raises(sc.BrokerError) as caught:
            sc.Consumer(address, topic, MODEL, group_id="g", config=config, client=client).run(0)
        assert "s3cret" not in str(caught.value) + caplog.text
        assert capfd.readouterr().err == ""
        return str(caught.value)

    return run


def test_a_wrong_login(secure, refusal):
    address = secure.addresses["SASL_PLAINTEXT"]
    assert "login was refused" in refusal(address, LOGIN | {"sasl.password": "s3cret-not"})
    assert "sasl.mechanism" in refusal(address, LOGIN | {"sasl.mechanism": "SCRAM-SHA-256"})
    assert "security" in refusal(address, {})


def test_a_wrong_certificate(secure, keys, refusal):
    config = LOGIN | {"security.protocol": "SASL_SSL", "ssl.ca.location": keys / "stranger.pem"}
    assert "certificate is not trusted" in refusal(secure.addresses["SASL_SSL"], config)


def test_a_client_certificate_that_is_not_trusted(secure, keys, refusal):
    config = {"security.protocol": "SSL", "ssl.ca.location": keys / "broker.pem"}
    config |= {"ssl.certificate.location": keys / "stranger-both.pem", "ssl.key.password": SECRET}
    assert "client certificate" in refusal(secure.addresses["SSL"], config)


def test_a_user_who_may_not_create_topics(secure, topic, refusal):
    address, guest = secure.addresses["SASL_PLAINTEXT"], LOGIN | {"sasl.username": "guest"}
    create(secure, topic, 3)
    assert "refuses this user" in refusal(address, guest, topic)
    topics = ResourcePattern(ResourceType.TOPIC, topic, ACLResourcePatternType.PREFIXED)
    with closing(KafkaAdminClient(bootstrap_servers=secure.address)) as admin:
        admin.create_acls(
            [ACL("User:guest", "*", ACLOperation.READ, ACLPermissionType.ALLOW, topics)]
        )
    for _ in range(50):  # a right takes a moment to arrive
        if "refuses this user" not in (message := refusal(address, guest, topic)):
            break
    assert f"{topic}.premiums with 3 partitions, cleanup.policy=compact" in message
    assert f"{topic}.rejects with" in message
    assert f"{topic}.g.ledger with" in message


def test_an_unreachable_broker_leaves_no_thread(refusal):
    before = set(threading.enumerate())
    with socket.socket() as held:
        held.bind((HOST, 0))
        address = f"{HOST}:{held.getsockname()[1]}"
        assert f"Cannot reach Kafka at {address}" in refusal(address, {})
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (SECRET, "line 1: write KEY=VALUE"),
        (f"security.protocol={SECRET}", "must be one of"),
        (f"sasl.password={SECRET}", "uses no SASL"),
        ("security.protocol=SASL_SSL", "needs sasl.username"),
        ("session.timeout.ms=5", "from 1000"),
        (f"security.protocol=SSL;ssl.key.location={SECRET}", "path of a file"),
        ("security.protocol=SSL;ssl.ca.location=.", "path of a file"),
        ("security.protocol=SSL;ssl.ca.location=broker.key", "no PEM certificate"),
        ("security.protocol=SSL;ssl.key.location=broker.key", "needs ssl.certificate"),
        (
            "security.protocol=SSL;ssl.certificate.location=stranger.pem;"
            "ssl.key.location=stranger.key",
            "ssl.key.password if",
        ),
    ],
)
def test_bad_settings(keys, tmp_path, monkeypatch, lines, words):
    monkeypatch.chdir(keys)
    (tmp_path / "kafka.conf").write_text(lines.replace(";", "\n"))
    with pytest.raises(sc.InputError, match=words) as caught:
        read_settings(tmp_path / "kafka.conf")
    assert "s3cret#" not in str(caught.value)
