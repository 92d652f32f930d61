"""TLS, SASL and ACLs against a real broker."""

import asyncio
import re
import ssl
from types import SimpleNamespace

import psutil
import pytest
import rich.pretty
import tomlkit
from confluent_kafka.admin import AclBinding, AclBindingFilter
from cryptography import x509

from streamfilter.config import load_config, parse_config
from streamfilter.config.security import SecuritySettings
from streamfilter.errors import ConfigError
from streamfilter.kafka.client.security import credentials
from streamfilter.kafka.client.security.credentials import NoToken, Tokens
from tests.files.commands import call
from tests.kafka.rig import GREENHOUSE, ROOT, Rig, readings, wait_for
from tests.kafka.secured import (
    CLIENT_SECRET,
    PASSWORD,
    jwt,
    secured_cluster,
    token_endpoint,
    write_certificates,
)
from tests.state.tools import refusal, succeed

MANUAL = ROOT / "docs" / "security.md"
WRONG = "wr0ng-s3cret"
TLS = {"protocol": "SSL", "ca_file": "ca.pem"}
MUTUAL = TLS | {"certificate_file": "client.pem", "key_file": "client.key", "key_password": PASSWORD}
SASL = TLS | {"protocol": "SASL_SSL"}
LOGIN = {"mechanism": "PLAIN", "username": "admin", "password_file": "password"}
CLEAR = LOGIN | {"protocol": "SASL_PLAINTEXT"}
OAUTH = SASL | {"mechanism": "OAUTHBEARER"}
GRANT = OAUTH | {"token_url": True, "client_id": "filter", "client_secret": CLIENT_SECRET, "scope": "kafka"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secrets")
    write_certificates(folder)
    for name, text in {"password": PASSWORD, "wrong": WRONG, "token": jwt(), "expired": jwt(-3600)}.items():
        (folder / name).write_text(text + "\n")
    return folder


@pytest.fixture(scope="module")
def cluster(files):
    with secured_cluster(files) as started:
        yield started


@pytest.fixture
def endpoint(files):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(files / "broker.pem")
    with token_endpoint(context) as server:
        yield server


@pytest.fixture
def secure(cluster, files, endpoint, tmp_path):
    """Makes a rig whose product uses a secured listener."""
    with Rig(cluster.bootstrap_servers, tmp_path) as rig:

        def configure(listener, security):
            table = {k: str(files / v) if k.endswith("_file") else v for k, v in security.items()}
            table |= {"token_url": endpoint.url} if "token_url" in table else {}
            rig.config["kafka"] |= {"bootstrap_servers": cluster.address(listener), "security": table}
            return rig

        yield configure


def assert_no_secret(text):
    for secret in PASSWORD, WRONG, CLIENT_SECRET, jwt()[:30]:
        assert secret not in text


def filter_readings(rig):
    """Uses every client: group member, readers, producers, the router, and those of `state`."""
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 2)
    rig.send(readings(12))
    rig.produce(b"rubbish")
    worker = rig.start()
    rig.catch_up()
    rig.wait_for_records(rig.dead_letters, 1)
    worker.stop()
    assert sorted(p["t"] for p in rig.posteriors()) == list(range(12))
    config, export = rig.write_config(), rig.folder / "export"
    export.write_text(succeed("state", "export", "-c", config).out)
    succeed("state", "rewind", "--to", "start", "--reset-streams", "-c", config)
    assert "imported 6 streams" in succeed("state", "import", export, "--from", "end", "-c", config).err
    assert_no_secret(worker.log)


@pytest.mark.parametrize(
    ("listener", "security"),
    [
        ("TLS", TLS),
        ("MUTUAL", MUTUAL),
        ("SASL", SASL | LOGIN),
        ("SASL", SASL | LOGIN | {"mechanism": "SCRAM-SHA-256"}),
        ("SASL", SASL | {"mechanism": "SCRAM-SHA-512", "username": "admin"}),
        ("SASL", GRANT),
    ],
    ids=["tls", "mutual", "plain", "scram-256", "scram-512-from-environment", "client-credentials"],
)
def test_every_client_connects(secure, monkeypatch, listener, security):
    if security.get("mechanism") == "SCRAM-SHA-512":
        monkeypatch.setenv("STREAMFILTER_KAFKA__SECURITY__PASSWORD", PASSWORD)
    filter_readings(secure(listener, security))


def test_rotated_files_are_read_again(secure, files, tmp_path):
    authority, password = tmp_path / "authority", tmp_path / "secret"
    config = secure("SASL", SASL | LOGIN | {"ca_file": authority, "password_file": password}).write_config()
    for authority_from, password_from, words, code in [
        ("other-ca.pem", "wrong", "not trusted", 1),
        ("ca.pem", "wrong", "refuses the username or password", 1),
        ("ca.pem", "password", "no state topic", 2),
    ]:
        authority.write_bytes((files / authority_from).read_bytes())
        password.write_bytes((files / password_from).read_bytes())
        assert words in refusal("state", "list", "-c", config, code=code)


def test_a_token_endpoint_that_is_down_is_waited_for_and_named(secure, endpoint):
    rig, endpoint.status = secure("SASL", GRANT), 503
    rig.create(rig.input)
    worker = rig.start()
    worker.wait_for_log("gives no token (HTTP 503); waiting")
    endpoint.status = 200
    worker.stop()


def test_the_daemon_outlives_its_first_token(secure, tmp_path):
    """This listener ends every connection after three seconds."""
    token, fresh = tmp_path / "token", tmp_path / "fresh"
    token.write_text(jwt())
    rig = secure("BRIEF", {"protocol": "SASL_PLAINTEXT", "mechanism": "OAUTHBEARER", "token_file": token})
    rig.create(rig.input, 2)
    worker = rig.start()
    worker.wait_for_log("restored", times=2)

    def connections():
        return {c.laddr.port for c in psutil.Process(worker.process.pid).net_connections("tcp") if c.raddr}

    def reconnected():
        """The broker ends a connection at its next request, so one that is idle may stay."""
        rig.send(readings(6, start=len(rig.sent)))
        return len(first & (now := connections())) < len(now - first) / 2

    first = connections()
    wait_for(reconnected, "reconnections")
    rig.catch_up()
    fresh.write_text(jwt(-3600))
    fresh.replace(token)
    assert "refuses the token" in worker.error()
    token.write_text(jwt())
    rig.start()
    rig.finish()


@pytest.mark.parametrize(
    ("listener", "security", "words"),
    [
        ("SASL", SASL | LOGIN | {"password_file": "wrong"}, "refuses the username or password"),
        (
            "SASL",
            SASL | LOGIN | {"password_file": "wrong", "mechanism": "SCRAM-SHA-512"},
            "refuses the username or password",
        ),
        ("SASL", OAUTH | {"token_file": "expired"}, "refuses the token"),
        ("SASL", OAUTH | {"token_file": "ca.pem"}, "not a bare bearer token"),
        ("SASL", GRANT | {"client_secret": WRONG}, "HTTP 401, invalid_client"),
        ("TLS", TLS | {"ca_file": "other-ca.pem"}, "not trusted (unable to get local issuer"),
        ("TLS", {"protocol": "SSL"}, "not trusted"),
        ("MISNAMED", TLS, "not trusted (IP address mismatch"),
        ("MUTUAL", TLS, "certificate_file"),
        ("MUTUAL", TLS | {"certificate_file": "stranger.pem"}, "must trust kafka.security.certificate_file"),
        ("TLS", {}, "uses TLS"),
        ("SASL", CLEAR, "uses TLS"),
        ("PLAINTEXT", TLS, "does not use TLS"),
        ("CLEAR", SASL | LOGIN, "does not use TLS"),
        ("PLAINTEXT", CLEAR, "does not use SASL"),
        ("CLEAR", {}, "requires SASL with PLAIN;"),
        ("SASL", TLS, "requires SASL with OAUTHBEARER or PLAIN or"),
        ("CLEAR", CLEAR | {"mechanism": "SCRAM-SHA-256"}, "requires SASL with PLAIN;"),
    ],
)
def test_a_refusal_is_told_with_its_cause(secure, listener, security, words):
    rig = secure(listener, security)
    rig.config["kafka"]["startup_timeout_ms"] = 10**9  # Waiting it out would never end.
    message = refusal("state", "rewind", "--to", "end", "--keep-streams", "-c", rig.write_config(), code=1)
    assert words in message
    assert_no_secret(message)


@pytest.mark.parametrize(
    ("security", "words"),
    [
        (MUTUAL | {"key_password": WRONG}, "key_password"),
        (TLS | {"certificate_file": "client.pem", "key_file": "client.key"}, "key_password"),
        (TLS | {"ca_file": "password"}, "no certificate"),
        (TLS | {"ca_file": "absent"}, "ca_file: cannot read"),
        (SASL | LOGIN | {"password_file": WRONG}, "password_file: cannot read"),
        (SASL | {"mechanism": "PLAIN", "username": "admin"}, "STREAMFILTER_KAFKA__SECURITY__PASSWORD"),
    ],
)
def test_unusable_credentials_are_a_mistake_in_the_config(secure, security, words):
    message = refusal("state", "list", "-c", secure("SASL", security).write_config())
    assert words in message
    assert_no_secret(message)


@pytest.mark.parametrize(
    ("security", "words"),
    [
        ({"ca_file": "ca.pem"}, "ca_file has no effect"),
        ({"protocol": "SSL", "password": WRONG}, "password has no effect"),
        ({"protocol": "SASL_SSL"}, "needs a mechanism"),
        (CLEAR | {"password": WRONG}, "keep one"),
        (CLEAR | {"password": [WRONG]}, "expected text"),
        (OAUTH, "one of token_file and token_url"),
        (OAUTH | {"token_url": "http://login.example/token"}, "must be https"),
        (OAUTH | {"token_url": f"https://filter:{WRONG}@login.example/token"}, "without a user"),
    ],
)
def test_settings_that_would_not_protect_are_refused(security, words):
    with pytest.raises(ConfigError, match=f"kafka.security.*{words}") as caught:
        parse_config({"kafka": {"security": security}, "models": {"m": GREENHOUSE}})
    assert_no_secret(str(caught.value))


def test_relative_paths_start_at_the_config(tmp_path):
    (tmp_path / "secret").write_text("beside it\n")
    security = {"protocol": "SASL_SSL", "mechanism": "PLAIN", "password_file": "secret", "ca_file": "/ca.pem"}
    document = {"kafka": {"security": security}, "models": {"greenhouse": GREENHOUSE}}
    (tmp_path / "config.toml").write_text(tomlkit.dumps(document))
    loaded = load_config(tmp_path / "config.toml").kafka.security
    assert (loaded.value("password"), loaded.ca_file) == ("beside it", "/ca.pem")


def test_secrets_are_in_no_description(tmp_path):
    path = tmp_path / "config.toml"
    for security in (
        MUTUAL | SASL | {"mechanism": "PLAIN", "password": WRONG},
        GRANT | {"token_url": "https://a"},
    ):
        document = {"kafka": {"security": security}, "models": {"m": GREENHOUSE}}
        config = parse_config(document)
        assert "SASL_SSL" in repr(config)
        path.write_text(tomlkit.dumps(document))
        assert_no_secret(repr(config) + rich.pretty.pretty_repr(config) + succeed("validate", "-c", path).out)


def test_a_granted_token_is_shared_renewed_and_outlasts_an_outage(endpoint, files, monkeypatch):
    settings = SecuritySettings(**GRANT | {"token_url": endpoint.url, "ca_file": str(files / "ca.pem")})

    def token_at(seconds):
        monkeypatch.setattr(credentials, "time", SimpleNamespace(time=lambda: seconds))
        return asyncio.run(Tokens(settings).token())

    first = token_at(0)
    assert token_at(2800) == first
    assert endpoint.requests == [{"grant_type": ["client_credentials"], "scope": ["kafka"]}]
    endpoint.status = 503
    assert token_at(3000) == first
    with pytest.raises(NoToken, match="HTTP 503") as caught:
        token_at(3700)
    assert not caught.value.final
    endpoint.status = 200
    assert token_at(3700) != first


def documented_acls(rig):
    """The table in the manual, as (resource type, name, pattern type, operation)."""
    rows = re.findall(
        r"^\| (Topic|Group|TransactionalId) \| `(.+?)`( \(prefix\))? \| (.+?) \|", MANUAL.read_text(), re.M
    )
    names = {"<input_topic>": rig.input, "<output_topic>": rig.output, "<group_id>": rig.name}
    kinds = {"TransactionalId": "transactional_id", "DescribeConfigs": "describe_configs"}
    return [
        (
            kinds.get(kind, kind),
            re.sub("<.+>", lambda m: names[m[0]], name),
            "prefixed" if prefix else "literal",
            kinds.get(operation, operation),
        )
        for kind, name, prefix, operations in rows
        for operation in operations.split(", ")
    ]


def limited(secure, without=None):
    """A rig whose user has the documented ACLs, but for one. The daemon's own topics get a prefix apart."""
    rig = secure("CLEAR", CLEAR | {"username": "limited"})
    rig.input, rig.output = f"in-{rig.name}", f"out-{rig.name}"
    rig.config["kafka"] |= {"input_topic": rig.input, "output_topic": rig.output}
    acls = documented_acls(rig)
    if without:
        kind, name, operation = without
        acls = [acl for acl in acls if (acl[0], acl[1], acl[3]) != (kind, name.format(rig.name), operation)]
    bindings = [AclBinding(*acl[:3], "User:limited", "*", acl[3], "allow") for acl in acls]
    for creation in rig.admin.create_acls(bindings).values():
        creation.result()
    everything = AclBindingFilter("any", None, "any", None, None, "any", "any")
    wait_for(lambda: set(bindings) <= set(rig.admin.describe_acls(everything).result()), "the ACLs")
    return rig


def test_the_documented_acls_are_enough(secure):
    filter_readings(limited(secure))


def test_sending_dead_letters_again_needs_write_on_the_input(secure):
    rig = limited(secure)
    rig.create(rig.input)
    rig.produce(b'{"stream": "s0", "values": [1, 2, 3]}')
    rig.start()
    rig.wait_for_records(rig.dead_letters, 1)
    rig.config["input"] = {"values": "values"}
    refused = call("dead-letters", "resend", "--all", "-c", rig.write_config())
    assert f"must allow Write on the topic '{rig.input}'" in refused.err
    write = AclBinding("Topic", rig.input, "literal", "User:limited", "*", "Write", "allow")
    rig.admin.create_acls([write])[write].result()
    wait_for(lambda: not call("dead-letters", "resend", "--all", "-c", rig.write_config()).code, "the ACL")
    assert len(rig.tail(rig.input).to_end()) == 2


@pytest.mark.parametrize(
    ("without", "words"),
    [
        (("Topic", "in-{}", "Read"), "Read on the topic 'in-{}'"),
        (("Topic", "out-{}", "Write"), "Write on the topic 'out-{}'"),
        (("Topic", "{}-", "Read"), "Read and Write on the topic '{}-"),
        (("Topic", "{}-", "Write"), "Read and Write on the topic '{}-"),
        (("Topic", "{}-", "Create"), "Create on the topic"),
        (("Group", "{}", "Read"), "Read on the group '{}'"),
        (("transactional_id", "{}:", "Write"), "Write on the transactional ids with the prefix '{}:'"),
    ],
)
def test_a_missing_acl_is_named(secure, without, words):
    rig = limited(secure, without)
    rig.create(rig.input)
    rig.send(readings(6))
    assert words.format(rig.name) in rig.start().error()


@pytest.mark.parametrize("listener", ["TLS", "MUTUAL"])
def test_an_authority_without_key_usage_is_trusted_on_every_python(secure, files, listener):
    authority = x509.load_pem_x509_certificate((files / "ca.pem").read_bytes())
    assert not any(isinstance(one.value, x509.KeyUsage) for one in authority.extensions)
    config = secure(listener, MUTUAL).write_config()
    assert "no state topic" in refusal("state", "list", "-c", config, code=2)
