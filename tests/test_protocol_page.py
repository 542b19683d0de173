"""A second client, written from docs/protocol.md with other libraries, must match the vectors."""

import base64
import functools
import json
import math
from fractions import Fraction

import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from support import primitives
from support.cluster import ROOT, name_id
from support.primitives import BOXES, FIELDS, hkdf, interpolate, long_term_keys, words

VECTORS = json.loads((ROOT / "docs/test-vectors.json").read_text())
unhex = bytes.fromhex


def context_of(vectors):
    identifier = name_id(vectors["federation_id"], vectors["round_name"])
    return blake3(b"veilsum/1 round" + identifier.bytes + vectors["spec"].encode()).digest()


@pytest.mark.parametrize("vectors", VECTORS)
def test_keys_spec_and_signature(vectors):
    spec, lines = json.loads(vectors["spec"]), ["veilsum/1 federation example"]
    lines += ["servers 6, stragglers 1, colluding_servers 2, group_size 1", "min_clients 2"]
    lines += [f"server server-{n}" for n in range(1, 7)]
    for name, client in zip(spec["clients"], vectors["clients"], strict=True):
        keys = b"".join(
            key.public_key().public_bytes_raw() for key in long_term_keys(unhex(client["key_seed"]))
        )
        text = base64.urlsafe_b64encode(keys + blake3(keys).digest()[:3]).decode().rstrip("=")
        assert client["public_key"] == f"veilsum-public-1-{text}"
        lines.append(f"client {name} {client['public_key']}")
    assert (
        spec["details"]["federation_file"]
        == blake3("\n".join([*lines, ""]).encode()).hexdigest()[:32]
    )
    assert vectors["spec"] == json.dumps(spec, sort_keys=True, separators=(",", ":"))
    assert context_of(vectors).hex() == vectors["context"]

    own = vectors["clients"][1]
    body = blake3(unhex(own["join"])).digest()
    message = b"veilsum/1 joined client-2\n" + context_of(vectors) + blake3(body).digest()
    assert (
        long_term_keys(unhex(own["key_seed"]))[0].sign(message).hex()
        == vectors["client-2"]["joined_signature"]
    )


def test_boxes_and_shares():
    vectors = VECTORS[1]

    def box(sender, reader):
        sealed = unhex(vectors["clients"][sender]["join"])[32 + 160 * reader :][:160]
        info = b"veilsum/1 box" + context_of(vectors) + sender.to_bytes(4, "big")
        return BOXES.decrypt(
            sealed, long_term_keys(unhex(vectors["clients"][reader]["key_seed"]))[1], info=info
        )

    for sender, client in enumerate(vectors["clients"]):
        assert box(sender, 0)[:32].hex() == client["contribution"]
        limbs = interpolate(
            [1, 3], [words(box(sender, reader)[32:], 8) for reader in (0, 2)], 0, 2**61 - 1
        )
        secrets = b"".join(
            limb.to_bytes(n, "little") for limb, n in zip(limbs, [7, 7, 7, 7, 4] * 2, strict=True)
        )
        assert secrets.hex() == client["self_seed"] + client["mask_key"]
    revealed = box(0, 1)[32:72] + box(1, 1)[32:72] + box(2, 1)[72:]
    assert revealed.hex() == vectors["client-2"]["shares_if_client-3_drops"]


@pytest.mark.parametrize("vectors", VECTORS)
def test_masks_tags_and_shards(vectors):
    spec, own, clients, context = (
        json.loads(vectors["spec"]),
        vectors["client-2"],
        vectors["clients"],
        context_of(vectors),
    )
    p, size, tags = FIELDS[spec["field"]]
    stream = functools.partial(primitives.stream, spec["field"])

    limit = Fraction(math.nextafter(8, 9))
    exponent = next(e for e in range(-99, 99) if round(limit / Fraction(2) ** e) <= p // 2 // 3)
    values = [own["input"]["steps"], *(round(x * 2**-exponent) for x in own["input"]["weights"])]
    length = 2 + tags
    assert (spec["details"]["step_exponent"], spec["details"]["block_length"]) == (exponent, length)
    assert spec["shard_length"] == spec["part_length"] == length

    check = hkdf(
        context, b"".join(unhex(c["contribution"]) for c in clients), b"veilsum/1 check key"
    )
    masks = [(1, unhex(clients[1]["self_seed"]))] if spec["min_clients"] < 3 else []
    for sign, other in [(-1, 0), (1, 2)]:
        theirs = X25519PublicKey.from_public_bytes(unhex(clients[other]["join"])[:32])
        shared = X25519PrivateKey.from_private_bytes(unhex(clients[1]["mask_key"])).exchange(theirs)
        pair = b"".join(n.to_bytes(4, "big") for n in sorted([1, other]))
        masks.append((sign, hkdf(context, shared, b"veilsum/1 pairwise mask" + pair)))

    rows = []
    for block in (0, 1):
        data = values[2 * block :][:2]
        dots = [
            sum(map(math.prod, zip(stream(check, 2**64 - 1 - j, 2), data, strict=True)))
            for j in range(tags)
        ]
        row = data + [dot + c for dot, c in zip(dots, stream(check, block, tags), strict=True)]
        for sign, seed in masks:
            row = [
                (x + sign * m) % p for x, m in zip(row, stream(seed, block, length), strict=True)
            ]
        rows.append(row)
    assert rows[0] + rows[1] == words(unhex(own["masked"]), size)

    noise = stream(unhex(own["noise_seed"]), 0, 2 * length)
    shards = [
        interpolate([1, 2, 3, 4], [*rows, noise[:length], noise[length:]], 4 + g, p)
        for g in range(1, 7)
    ]
    assert shards == [words(unhex(shard), size) for shard in own["shards"]]
