"""A private certificate authority and one server certificate."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


def issue(folder, host="127.0.0.1"):
    """Writes and returns ca.pem, cert.pem and key.pem."""
    folder.mkdir(exist_ok=True)
    ca_key, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    issuer = x509.Name.from_rfc4514_string(f"CN={folder.name} CA")

    def sign(subject, holder, extension):
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(
            issuer, subject, holder.public_key(), serial, now - day, now + day
        )
        return (
            builder.add_extension(extension, True).sign(ca_key, hashes.SHA256()).public_bytes(PEM)
        )

    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    files = {
        "ca.pem": sign(issuer, ca_key, x509.BasicConstraints(True, None)),
        "cert.pem": sign(x509.Name.from_rfc4514_string("CN=server"), key, names),
        "key.pem": key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in files]
