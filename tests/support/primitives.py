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


def keystream(seed, length):
    return Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor().update(bytes(length))


def chacha12(seed):
    """The first block of the keystream. `cryptography` has the cipher only with twenty rounds."""
    start = words(b"expand 32-byte k" + seed + bytes(16), 4)
    state = list(start)
    columns = [(n, 4 + n, 8 + n, 12 + n) for n in range(4)]
    diagonals = [(n, 4 + (n + 1) % 4, 8 + (n + 2) % 4, 12 + (n + 3) % 4) for n in range(4)]
    for a, b, c, d in (columns + diagonals) * 6:
        for x, y, z, turn in [(a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)]:
            state[x] = (state[x] + state[y]) % 2**32
            mixed = state[z] ^ state[x]
            state[z] = (mixed << turn | mixed >> 32 - turn) % 2**32
    sums = (sum(pair) % 2**32 for pair in zip(start, state, strict=True))
    return b"".join(word.to_bytes(4, "little") for word in sums)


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
