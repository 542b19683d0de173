"""What docs/protocol.md builds on, from other libraries than veilsum's."""

import hmac
import math

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

BOXES = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
# The modulus, the bytes of a symbol and the tags of a block.
FIELDS = {"m31": (2**31 - 1, 4, 2), "m61": (2**61 - 1, 8, 1)}


def hkdf(salt, key, info):
    return hmac.digest(hmac.digest(salt, key, "sha256"), info + b"\1", "sha256")


def long_term_keys(seed):
    suite = b"HPKE-v1KEM\x00\x20"
    box = hkdf(
        b"", suite + b"dkp_prk" + hkdf(b"", seed, b"veilsum/1 box key"), b"\0\x20" + suite + b"sk"
    )
    signing = hkdf(b"", seed, b"veilsum/1 signing key")
    return Ed25519PrivateKey.from_private_bytes(signing), X25519PrivateKey.from_private_bytes(box)


def interpolate(points, values, x, p):
    weights = [math.prod((x - b) * pow(a - b, -1, p) for b in points if b != a) for a in points]
    return [
        sum(w * v for w, v in zip(weights, column, strict=True)) % p
        for column in zip(*values, strict=True)
    ]


def words(data, size):
    return [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]


def stream(field, seed, index, count):
    p, size, _ = FIELDS[field]
    cipher = Cipher(
        algorithms.AES(seed), modes.CTR(index.to_bytes(8, "big") + bytes(8))
    ).encryptor()
    symbols = words(cipher.update(bytes(-(-count * size // 16) * 16)), size)[:count]
    for position in range(count):
        while symbols[position] & p == p:
            symbols[position] = words(cipher.update(bytes(16)), size)[0]
    return [symbol & p for symbol in symbols]
