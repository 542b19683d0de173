"""One member's arithmetic in protocol 2, from docs/protocol.md and with no code of veilsum's."""

import json
import secrets
import uuid

from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from .primitives import BOXES, FIELDS, hkdf, interpolate, long_term_keys, stream, words

LIMBS = [(0, 7), (7, 7), (14, 7), (21, 7), (28, 4)]
M61 = 2**61 - 1
LEAF = 160


def be32(number):
    return number.to_bytes(4, "big", signed=True)


def digest(*parts):
    return blake3(b"".join(parts)).digest()


def hash_of(join):
    level = [digest(b"\0", join[at:][:LEAF]) for at in range(32, len(join), LEAF)]
    level += [bytes(32)] * (2 ** (len(level) - 1).bit_length() - len(level))
    while len(level) > 1:
        level = [digest(b"\1", *level[at:][:2]) for at in range(0, len(level), 2)]
    return digest(b"\2", join[:32], level[0])


def pack(symbols, size):
    return b"".join(symbol.to_bytes(size, "little") for symbol in symbols)


def fingerprint(file):
    scheme = {"group_size": 1} | file["scheme"]
    settings = (f"{key} {scheme[key]}" for key in ("stragglers", "colluding_servers", "group_size"))
    lines = [f"veilsum/2 federation {file['id']}"]
    lines += [", ".join([f"servers {len(file['servers'])}", *settings])]
    lines += [f"{key} {file[key]}" for key in ("min_clients", "colluding_clients") if key in file]
    lines += ["dequantise true"] if file.get("dequantise") else []
    lines += [f"server {server['name']}" for server in file["servers"]]
    lines += sorted(f"client {c['name']} {c['public_key']}" for c in file["clients"])
    return digest("\n".join([*lines, ""]).encode()).hex()[:32]


def shape_of(file):
    """R and k, for groups of one."""
    needed, noise = (
        len(file["servers"]) - 2 * file["scheme"]["stragglers"],
        file["scheme"]["colluding_servers"],
    )
    return needed, needed - (0 if noise == "all" else noise)


def split(secret, threshold, cohort):
    limbs = [int.from_bytes(secret[start:][:length], "little") for start, length in LIMBS]
    points = [limbs, *([secrets.randbelow(M61) for _ in limbs] for _ in range(threshold - 1))]
    return [pack(interpolate(range(threshold), points, i + 1, M61), 8) for i in range(cohort)]


def weights_of(holders):
    units = [[int(a == b) for a in holders] for b in holders]
    return dict(zip(holders, interpolate([h + 1 for h in holders], units, 0, M61), strict=True))


def secret_of(limbs):
    return b"".join(limb.to_bytes(n, "little") for limb, (_, n) in zip(limbs, LIMBS, strict=True))


def canonical(spec):
    return json.dumps(spec, sort_keys=True, separators=(",", ":")).encode()


def id_of(spec):
    return uuid.uuid5(uuid.UUID(spec["name"]), digest(canonical(spec)).hex())


class Member:
    """One client's arithmetic in one round, with no network."""

    def __init__(self, file, key_seed, own, round_id, spec, block_length):
        self.file, self.own, self.spec = file, own, spec
        self.signing_key, self.box_key = long_term_keys(key_seed)
        self.names, self.threshold = spec["clients"], spec["min_clients"]
        self.id = round_id
        self.context = digest(b"veilsum/2 round", self.id.bytes, canonical(spec))
        self.p, self.size, self.tags = FIELDS[spec["field"]]
        self.length, (self.needed, self.pieces) = block_length, shape_of(file)

    def message(self, kind, sender, body):
        context = self.context
        if kind == "declared":
            context = digest(b"veilsum/2 round", uuid.UUID(self.spec["name"]).bytes)
        hashed = hash_of(body) if kind == "join" else digest(body)
        return f"veilsum/2 {kind} {self.names[sender]}\n".encode() + context + hashed

    def bitmap(self, members):
        return sum(1 << member for member in members).to_bytes(-(-len(self.names) // 8), "little")

    def box_info(self, sender):
        return b"veilsum/2 box" + self.context + be32(sender)

    def read_join(self, join):
        """Its hash, its mask key and this client's box."""
        size = (len(join) - 32) // len(self.names)
        return hash_of(join), join[:32], join[32 + size * self.own :][:size]

    def read_excerpt(self, excerpt):
        """The same from what a server cuts out of it."""
        size = 160 if self.threshold < len(self.names) else 80
        index, start = divmod(self.own * size, LEAF)
        leaf = excerpt[32:][: min(LEAF, size * len(self.names) - index * LEAF)]
        node = digest(b"\0", leaf)
        for level, at in enumerate(range(32 + len(leaf), len(excerpt), 32)):
            pair = [node, excerpt[at:][:32]]
            node = digest(b"\1", *(reversed(pair) if index >> level & 1 else pair))
        return digest(b"\2", excerpt[:32], node), excerpt[:32], leaf[start:][:size]

    def admit(self, joins, exponents):
        """Takes what it has read of the joined set's joins, by cohort position, and the steps."""
        self.joins, self.boxes = dict(sorted(joins.items())), {}
        for sender, (_, _, sealed) in self.joins.items():
            self.boxes[sender] = BOXES.decrypt(sealed, self.box_key, info=self.box_info(sender))
        hashes = (join[0] for join in self.joins.values())
        transcript = digest(b"veilsum/2 transcript", self.context, self.bitmap(joins), *hashes)
        contributions = b"".join(box[:32] for box in self.boxes.values())
        self.cohort_key = hkdf(transcript, contributions, b"veilsum/2 cohort key")
        view_key = hkdf(b"", self.cohort_key, b"veilsum/2 view key")
        self.view = blake3(b"".join(map(be32, exponents)), key=view_key).digest()
        self.check_key = hkdf(self.view, self.cohort_key, b"veilsum/2 check key")
        self.pad = hkdf(self.view, self.cohort_key, b"veilsum/2 pad")

    def neighbours(self, owner):
        ring = list(self.joins)
        n, colluders = len(ring), self.file.get("colluding_clients")
        reach = n if colluders is None else -(-(max(colluders, 1) + n - self.threshold + 1) // 2)
        return {ring[(ring.index(owner) + way) % n] for way in range(-reach, reach + 1)} - {owner}

    def pairwise(self, owner, mask_key, others):
        """The masks that `owner` applies, as (times, seed)."""

        def mask(other):
            theirs = X25519PublicKey.from_public_bytes(self.joins[other][1])
            shared = X25519PrivateKey.from_private_bytes(mask_key).exchange(theirs)
            info = b"veilsum/2 pairwise mask" + be32(min(owner, other)) + be32(max(owner, other))
            return (1 if owner < other else -1), hkdf(self.view, shared, info)

        return [mask(other) for other in others if other in self.neighbours(owner)]

    def stream(self, seed, index, count):
        return stream(self.spec["field"], seed, index, count)

    def tags_of(self, block, values, contributors):
        def tag(j, constant):
            weights = self.stream(self.check_key, 2**64 - 1 - j, len(values))
            return (sum(map(int.__mul__, weights, values)) + contributors * constant) % self.p

        return [tag(*each) for each in enumerate(self.stream(self.check_key, block, self.tags))]

    def masked(self, block, row, masks):
        for times, seed in masks:
            mask = self.stream(seed, block, self.length)
            row = [(x + times * m) % self.p for x, m in zip(row, mask, strict=True)]
        return row

    def shards(self, values, mask_key, self_seed, noise_seed):
        masks = [*self.pairwise(self.own, mask_key, self.joins), (1, self.pad)]
        masks += [(1, self_seed)] if self.threshold < len(self.names) else []
        shards, width = [b"" for _ in self.file["servers"]], self.length - self.tags
        for stripe in range(self.spec["shard_length"] // self.length):
            rows = []
            for block in range(stripe * self.pieces, (stripe + 1) * self.pieces):
                data = (values[block * width :][:width] + [0] * width)[:width]
                rows.append(self.masked(block, data + self.tags_of(block, data, 1), masks))
            noise = self.stream(noise_seed, stripe, (self.needed - self.pieces) * self.length)
            rows += [noise[start:][: self.length] for start in range(0, len(noise), self.length)]
            for group in range(len(shards)):
                shard = interpolate(
                    range(1, self.needed + 1), rows, self.needed + group + 1, self.p
                )
                shards[group] += pack(shard, self.size)
        return shards

    def seal_of(self, sender, uploaded):
        info = b"veilsum/2 sealing key" + be32(sender) + self.bitmap(uploaded)
        return stream("m61", hkdf(self.view, self.cohort_key, info), 0, 5 * len(self.joins) + 1)

    def tag_of_shares(self, symbols, uploaded):
        key = hkdf(self.view, self.cohort_key, b"veilsum/2 share check key" + self.bitmap(uploaded))
        return sum(map(int.__mul__, stream("m61", key, 0, len(symbols)), symbols)) % M61

    def revealed_shares(self, uploaded):
        shares = (
            box[32:72] if owner in uploaded else box[72:] for owner, box in self.boxes.items()
        )
        return words(b"".join(shares), 8)

    def sealed_shares(self, uploaded):
        symbols = self.revealed_shares(uploaded)
        tagged = [*symbols, self.tag_of_shares(symbols, uploaded)]
        pairs = zip(tagged, self.seal_of(self.own, uploaded), strict=True)
        return pack([sum(pair) % M61 for pair in pairs], 8)

    def unmasks(self, weights, body, uploaded):
        """From a server's sum of t clients' shares records."""
        symbols = words(body, 8)
        for sender, weight in weights.items():
            pairs = zip(symbols, self.seal_of(sender, uploaded), strict=True)
            symbols = [(symbol - weight * seal) % M61 for symbol, seal in pairs]
        assert symbols[-1] == self.tag_of_shares(symbols[:-1], uploaded)
        masks = []
        for slot, owner in enumerate(self.joins):
            secret = secret_of(symbols[5 * slot :][:5])
            masks += [(-1, secret)] if owner in uploaded else self.pairwise(owner, secret, uploaded)
        return masks

    def decode(self, sums, masks, contributors):
        """From the first R groups' sums."""
        points, values = range(self.needed + 1, 2 * self.needed + 1), []
        for block in range(self.spec["shard_length"] // self.length * self.pieces):
            stripe, piece = divmod(block, self.pieces)
            rows = [each[stripe * self.length :][: self.length] for each in sums]
            row = interpolate(points, rows, piece + 1, self.p)
            row = self.masked(block, row, [*masks, (-contributors, self.pad)])
            data = row[: -self.tags]
            assert row[-self.tags :] == self.tags_of(block, data, contributors), "the check failed"
            values += [x - self.p if x > self.p // 2 else x for x in data]
        return values
