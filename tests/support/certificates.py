"""A private certificate authority and one server certificate."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


def _sign(subject, holder, issuer, signer, extensions, days):
    end = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=days)
    names = [x509.Name.from_rfc4514_string(f"CN={name}") for name in (issuer, subject)]
    start, serial = end - datetime.timedelta(days=30), x509.random_serial_number()
    builder = x509.CertificateBuilder(*names, holder.public_key(), serial, start, end)
    for extension in extensions:
        builder = builder.add_extension(extension, True)
    return builder.sign(signer, hashes.SHA256()).public_bytes(PEM)


def issue(folder, host="127.0.0.1", self_signed=False, days=1):
    """Writes and returns ca.pem, cert.pem and key.pem.

    A self-signed certificate is its own CA, and is marked as one, as `openssl req -x509` does.
    """
    folder.mkdir(exist_ok=True)
    ca_key, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    issuer, authority = f"{folder.name} CA", x509.BasicConstraints(True, None)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    if self_signed:
        ca = cert = _sign("server", key, "server", key, [authority, names], days)
    else:
        ca = _sign(issuer, ca_key, issuer, ca_key, [authority], days)
        cert = _sign("server", key, issuer, ca_key, [names], days)
    secret = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    files = {"ca.pem": ca, "cert.pem": cert, "key.pem": secret}
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in files]
