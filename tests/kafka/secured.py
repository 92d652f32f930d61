"""One broker with a listener for each kind of security, its certificates, and a token endpoint."""

import json
import threading
import time
from base64 import b64decode, urlsafe_b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.brokers import own_cluster

PASSWORD = "c0rrect-h0rse"
CLIENT_SECRET = "b4ttery: st4ple+"
LISTENERS = {
    "TLS": "SSL",
    "MUTUAL": "SSL",
    "MISNAMED": "SSL",
    "SASL": "SASL_SSL",
    "CLEAR": "SASL_PLAINTEXT",
    "BRIEF": "SASL_PLAINTEXT",
}
_MODULES = "org.apache.kafka.common.security"
_PLAIN = f'{_MODULES}.plain.PlainLoginModule required user_admin="{PASSWORD}" user_limited="{PASSWORD}";'
_SCRAM = f"{_MODULES}.scram.ScramLoginModule required;"
_OAUTH = f'{_MODULES}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="admin";'


def jwt(seconds=3600):
    """A token for Kafka's unsecured validator."""
    parts = {"alg": "none"}, {"sub": "admin", "iat": time.time() - 7200, "exp": time.time() + seconds}
    return "".join(urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


def _key(leaf, password=None):
    key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
    lock = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)


def _plain_authority():
    """One without the key usage extension, as `openssl req -x509` makes it."""
    whole = trustme.CA()
    full = x509.load_pem_x509_certificate(whole.cert_pem.bytes())
    key = serialization.load_pem_private_key(whole.private_key_pem.bytes(), None)
    dates = full.not_valid_before_utc, full.not_valid_after_utc
    kept = [one for one in full.extensions if not isinstance(one.value, x509.KeyUsage)]
    plain = x509.CertificateBuilder(full.issuer, full.subject, key.public_key(), 1, *dates, kept)
    pem = plain.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    return trustme.CA.from_pem(pem, whole.private_key_pem.bytes())


def write_certificates(folder):
    authority, stranger = _plain_authority(), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    stranger.cert_pem.write_to_path(folder / "other-ca.pem")
    leaves = {
        "broker": authority.issue_cert("127.0.0.1"),
        "misnamed": authority.issue_cert("other.example"),
        "stranger": stranger.issue_cert("client.example"),
    }
    for name, leaf in leaves.items():
        (folder / f"{name}.pem").write_bytes(_key(leaf) + leaf.cert_chain_pems[0].bytes())
    client = authority.issue_cert("client.example")
    client.cert_chain_pems[0].write_to_path(folder / "client.pem")
    (folder / "client.key").write_bytes(_key(client, PASSWORD.encode()))


def secured_cluster(folder):
    """Everyone is a superuser but `limited`."""
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "ssl.principal.mapping.rules": "RULE:^.*$/admin/",
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.misnamed.ssl.keystore.location": folder / "misnamed.pem",
        "listener.name.sasl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl.plain.sasl.jaas.config": _PLAIN,
        "listener.name.sasl.scram-sha-256.sasl.jaas.config": _SCRAM,
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": _SCRAM,
        "listener.name.sasl.oauthbearer.sasl.jaas.config": _OAUTH,
        "listener.name.clear.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.clear.plain.sasl.jaas.config": _PLAIN,
        "listener.name.brief.sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.brief.oauthbearer.sasl.jaas.config": _OAUTH,
        "listener.name.brief.oauthbearer.connections.max.reauth.ms": 3000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin",
    }
    users = [f"--add-scram=SCRAM-SHA-{bits}=[name=admin,password={PASSWORD}]" for bits in (256, 512)]
    return own_cluster(properties=properties, listeners=LISTENERS, format_options=users)


class _TokenHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        login = b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        self.server.requests.append(form)
        status, answer = self.server.status, {"access_token": jwt(), "expires_in": self.server.lifetime}
        if [unquote_plus(part) for part in login.split(":")] != ["filter", CLIENT_SECRET]:
            status, answer = 401, {"error": "invalid_client", "error_description": f"who is {login}?"}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@contextmanager
def token_endpoint(context):
    with ThreadingHTTPServer(("127.0.0.1", 0), _TokenHandler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.requests, server.status, server.lifetime = [], 200, 3600
        server.url = f"https://127.0.0.1:{server.server_port}/token"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
