"""A stock client.properties, as Java's or librdkafka's tools would take it."""

import pytest

import stream_cred as sc
from stream_cred.consumers.kafka.clients.settings import DEFAULTS, read_settings

JAVA = r"""
! As a managed service gives it
bootstrap.servers=SASL_SSL://one:9092,two:9092
security.protocol: SASL_SSL
sasl.mechanism SCRAM-SHA-512
sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \
    username='ann' \
    password="s3cret\\" ;=\u00e9";
ssl.endpoint.identification.algorithm=https
client.dns.lookup=use_all_dns_ips
acks=all
key.serializer=org.apache.kafka.common.serialization.StringSerializer
schema.registry.url=https\://registry:8081
basic.auth.credentials.source=SASL_INHERIT
"""
LIBRDKAFKA = r"""
metadata.broker.list=SASL_SSL://one:9092,two:9092
security.protocol=sasl_ssl
sasl.mechanisms=SCRAM-SHA-512
sasl.username=ann
sasl.password=s3cret" ;=é
client.dns.lookup=use_all_dns_ips
key.serializer=none
schema.registry.url=https://registry:8081
basic.auth.credentials.source=sasl_inherit
"""


@pytest.fixture
def read(tmp_path):
    def settings(text):
        (tmp_path / "client.properties").write_text(text, encoding="utf-8")
        return read_settings(tmp_path / "client.properties")

    return settings


@pytest.mark.parametrize("text", [JAVA, LIBRDKAFKA], ids=["java", "librdkafka"])
def test_both_spellings(read, text, caplog):
    assert read(text) == DEFAULTS | {
        "bootstrap.servers": "SASL_SSL://one:9092,two:9092",
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": "ann",
        "sasl.password": 's3cret" ;=é',
        "schema.registry.url": "https://registry:8081",
        "basic.auth.credentials.source": "SASL_INHERIT",
        "basic.auth.user.info": 'ann:s3cret" ;=é',
    }
    assert caplog.messages == [
        "These Kafka settings do not apply, and are left unused: client.dns.lookup, key.serializer."
    ]


def test_a_backslash_in_a_password_stays(read):
    login = "security.protocol=SASL_SSL\nsasl.password=a\\b\\\nsasl.username=ann"
    assert read(login)["sasl.password"] == "a\\b\\"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        *(
            (line, "weaken")
            for line in ("acks=1", "enable.idempotence=false", "transactional.id=x")
        ),
        *(
            (line, "weaken")
            for line in ("isolation.level=read_uncommitted", "enable.auto.commit=true")
        ),
        ("ssl.endpoint.identification.algorithm=", "weaken"),
        ("enable.ssl.certificate.verification=false", "weaken"),
        ("ssl.cipher.suites=s3cret", "weaken"),
        ("sasl.login.callback.handler.class=com.example.s3cret", "weaken"),
        ("securty.protocol=SSL", "Did you mean security.protocol"),
        ("ssl.truststore.location=s3cret.jks", "Export it as PEM"),
        (
            "sasl.jaas.config=com.sun.security.auth.module.JndiLoginModule required a=s3cret;",
            "login module",
        ),
        ("sasl.jaas.config=a.ScramLoginModule required tokenauth=s3cret;", "may have only"),
        ("schema.registry.url=file:///s3cret", "https://"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER", "token.endpoint.url"),
        ("s3cret word", "line 1"),
    ],
)
def test_what_cannot_be_honoured_is_refused(read, line, words):
    with pytest.raises(sc.InputError, match=words) as error:
        read(line)
    assert "s3cret" not in str(error.value)
