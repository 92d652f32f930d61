"""How a server's certificate is checked."""

import ssl


def client_context(ca_file: str | None = None) -> ssl.SSLContext:
    """Make a TLS context that checks the chain, the dates and the host name, on every Python alike.

    From 3.13 Python also demands extensions that a plain `openssl req -x509` authority lacks. Kafka's own
    clients take such an authority, so many clusters have one.
    """
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
