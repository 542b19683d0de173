"""A protocol 2 client written from docs/protocol.md, which shares no code with veilsum.

It sums one int64 vector. It counts on every server being up, and leaves ballots to the others.
"""

import base64
import json
import os
import secrets
import time

import httpx
import tomllib
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from .cluster import eventually, round_id
from .primitives import BOXES, FIELDS, hkdf, interpolate, long_term_keys, stream, words

LIMBS = [(0, 7), (7, 7), (14, 7), (21, 7), (28, 4)]
M61 = 2**61 - 1


def be32(number):
    return number.to_bytes(4, "big", signed=True)


def digest(*parts):
    return blake3(b"".join(parts)).digest()


def unpadded(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def pack(symbols, size):
    return b"".join(symbol.to_bytes(size, "little") for symbol in symbols)


def fingerprint(file):
    scheme = {"group_size": 1} | file["scheme"]
    settings = (f"{key} {scheme[key]}" for key in ("stragglers", "colluding_servers", "group_size"))
    lines = [f"veilsum/2 federation {file['id']}"]
    lines += [", ".join([f"servers {len(file['servers'])}", *settings])]
    lines += [f"{key} {file[key]}" for key in ("min_clients", "colluding_clients") if key in file]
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


def combine(shares):
    limbs = interpolate(
        [holder + 1 for holder in shares], [words(s, 8) for s in shares.values()], 0, M61
    )
    return b"".join(limb.to_bytes(n, "little") for limb, (_, n) in zip(limbs, LIMBS, strict=True))


class Member:
    """One client's arithmetic in one round, with no network."""

    def __init__(self, file, key_seed, own, round_name, spec):
        self.file, self.own, self.spec = file, own, spec
        self.signing_key, self.box_key = long_term_keys(key_seed)
        self.names, self.threshold = spec["clients"], spec["min_clients"]
        self.id = round_id(file["id"], round_name)
        canonical = json.dumps(spec, sort_keys=True, separators=(",", ":")).encode()
        self.context = digest(b"veilsum/2 round", self.id.bytes, canonical)
        self.p, self.size, self.tags = FIELDS[spec["field"]]
        self.length, (self.needed, self.pieces) = spec["details"]["block_length"], shape_of(file)

    def message(self, kind, sender, body):
        return f"veilsum/2 {kind} {self.names[sender]}\n".encode() + self.context + digest(body)

    def bitmap(self, members):
        return sum(1 << member for member in members).to_bytes(-(-len(self.names) // 8), "little")

    def box_info(self, sender):
        return b"veilsum/2 box" + self.context + be32(sender)

    def admit(self, joins):
        """Takes the joins of the joined set, by position in the cohort."""
        self.joins, self.boxes = dict(sorted(joins.items())), {}
        for sender, join in self.joins.items():
            size = (len(join) - 32) // len(self.names)
            sealed = join[32 + size * self.own :][:size]
            self.boxes[sender] = BOXES.decrypt(sealed, self.box_key, info=self.box_info(sender))
        hashes = map(digest, self.joins.values())
        transcript = digest(b"veilsum/2 transcript", self.context, self.bitmap(joins), *hashes)
        contributions = b"".join(box[:32] for box in self.boxes.values())
        self.cohort_key = hkdf(transcript, contributions, b"veilsum/2 cohort key")
        view_key = hkdf(b"", self.cohort_key, b"veilsum/2 view key")
        self.view = blake3(be32(self.spec["details"]["step_exponent"]), key=view_key).digest()
        self.check_key = hkdf(self.view, self.cohort_key, b"veilsum/2 check key")
        self.pad = hkdf(self.view, self.cohort_key, b"veilsum/2 pad")

    def pairwise(self, owner, mask_key, others):
        """The masks that `owner` applies, as (times, seed)."""

        def mask(other):
            theirs = X25519PublicKey.from_public_bytes(self.joins[other][:32])
            shared = X25519PrivateKey.from_private_bytes(mask_key).exchange(theirs)
            info = b"veilsum/2 pairwise mask" + be32(min(owner, other)) + be32(max(owner, other))
            return (1 if owner < other else -1), hkdf(self.view, shared, info)

        return [mask(other) for other in others if other != owner]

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

    def sealer(self, sender, uploaded):
        info = b"veilsum/2 sealing key" + be32(sender) + self.bitmap(uploaded)
        return ChaCha20Poly1305(hkdf(self.view, self.cohort_key, info))

    def sealed_shares(self, uploaded):
        shares = (
            box[32:72] if owner in uploaded else box[72:] for owner, box in self.boxes.items()
        )
        return self.sealer(self.own, uploaded).encrypt(bytes(12), b"".join(shares), None)

    def unmasks(self, records, uploaded):
        """From t clients' shares records."""
        opened = {
            s: self.sealer(s, uploaded).decrypt(bytes(12), body, None)
            for s, body in records.items()
        }
        masks = []
        for slot, owner in enumerate(self.joins):
            secret = combine(
                {holder: shares[40 * slot :][:40] for holder, shares in opened.items()}
            )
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


def spec_for(file, count, min_clients):
    names = sorted((client["name"] for client in file["clients"]), key=lambda n: (len(n), n))
    pieces = shape_of(file)[1]
    stripes = -(-count // (pieces * 2047))
    length = -(-count // (pieces * stripes)) + 1
    step = next(
        e for e in range(-99, 0) if 2 ** (20 - e) + 2 ** (-32 - e) <= M61 // 2 // len(names)
    )
    details = {"protocol": 2, "federation_file": fingerprint(file), "operation": "sum"}
    details |= {"step_exponent": step, "block_length": length}
    details |= {"tensors": {"arr_0": {"dtype": "int64", "shape": [count]}}}
    spec = {"protocol": 2, "field": "m61", "clients": names, "min_clients": min_clients}
    part_length = min(stripes, 2**19 // (8 * length)) * length
    return spec | {"shard_length": stripes * length, "part_length": part_length, "details": details}


class PageClient(Member):
    def __init__(self, federation, key, name, round_name, count, min_clients):
        file, seed = (
            tomllib.loads(federation.read_text()),
            key.read_text().split("KEY-1-")[1].strip(),
        )
        spec = spec_for(file, count, min_clients)
        own = spec["clients"].index(name)
        super().__init__(file, base64.urlsafe_b64decode(seed + "="), own, round_name, spec)
        keys = {
            client["name"]: client["public_key"][len("veilsum-public-1-") :]
            for client in file["clients"]
        }
        self.public = [base64.urlsafe_b64decode(keys[name] + "==") for name in self.names]
        self.http = httpx.Client(trust_env=False, timeout=60)

    def call(self, server, method, route, media_type="application/json", **body):
        entry = self.file["servers"][server]
        audience = f"veilsum:{self.file['id']}:{entry['name']}"
        claims = {"sub": self.names[self.own], "aud": audience, "exp": int(time.time()) + 600}
        token = ".".join(unpadded(json.dumps(part).encode()) for part in ({"alg": "EdDSA"}, claims))
        token += "." + unpadded(self.signing_key.sign(token.encode()))
        headers = {"Authorization": f"Bearer {token}", "Content-Type": media_type}
        url = f"{entry['url']}/v1/rounds/{self.id}{route}"
        return self.http.request(method, url, headers=headers, **body).raise_for_status()

    def everywhere(self, *request, **body):
        return [self.call(server, *request, **body) for server in range(len(self.file["servers"]))]

    def post(self, kind, body):
        signature = self.signing_key.sign(self.message(kind, self.own, body))
        record = {
            "body": base64.b64encode(body).decode(),
            "signature": base64.b64encode(signature).decode(),
        }
        record |= {"kind": kind, "sender": self.names[self.own]}
        self.everywhere("POST", "/records", json={"records": [record]})

    def verified(self, records, kind):
        bodies = {}
        for record in (record for record in records if record["kind"] == kind):
            sender, body = self.names.index(record["sender"]), base64.b64decode(record["body"])
            key = Ed25519PublicKey.from_public_bytes(self.public[sender][:32])
            key.verify(base64.b64decode(record["signature"]), self.message(kind, sender, body))
            bodies[sender] = body
        return bodies

    def feeds(self, kind):
        return [
            self.verified(feed.json()["notices"], kind)
            for feed in self.everywhere("GET", "/notices")
        ]

    def signers(self, kind, body):
        return {sender for feed in self.feeds(kind) for sender in feed if feed[sender] == body}

    def look_up(self, kind, senders, count):
        def found():
            question = {"kind": kind, "senders": [self.names[sender] for sender in senders]}
            records = self.verified(
                self.call(0, "POST", "/records/lookup", json=question).json()["records"], kind
            )
            return len(records) >= count and dict(list(records.items())[:count])

        return eventually(found)

    def settle(self, kind, eligible):
        def agreed():
            firsts = [next(iter(feed.values())) for feed in self.feeds(f"decided-{kind}") if feed]
            quorum = len(self.file["servers"]) - self.file["scheme"]["stragglers"]
            return next((first for first in firsts if firsts.count(first) >= quorum), None)

        if self.threshold == len(self.names):
            return set(eligible)
        bits = int.from_bytes(eventually(agreed), "little")
        members = {client for client in range(len(self.names)) if bits >> client & 1}
        assert members <= set(eligible) and len(members) >= self.threshold
        return members

    def make_join(self, mask_key, self_seed):
        cohort, contribution = len(self.names), os.urandom(32)
        shared = [self_seed, mask_key] if self.threshold < cohort else []
        shares = [split(secret, self.threshold, cohort) for secret in shared]
        join = X25519PrivateKey.from_private_bytes(mask_key).public_key().public_bytes_raw()
        for reader, keys in enumerate(self.public):
            content = contribution + b"".join(each[reader] for each in shares)
            recipient = X25519PublicKey.from_public_bytes(keys[32:64])
            join += BOXES.encrypt(content, recipient, info=self.box_info(self.own))
        return join

    def sum(self, values):
        """Takes part with a vector of one part."""
        mask_key, self_seed, noise_seed = (os.urandom(32) for _ in range(3))
        self.everywhere("PUT", "", json=self.spec)
        self.post("join", join := self.make_join(mask_key, self_seed))
        self.post("joined", digest(join))
        joined = self.settle("joined", range(len(self.names)))
        joins = self.look_up("join", joined, len(joined)) | {self.own: join}
        eventually(lambda: all(c in self.signers("joined", digest(joins[c])) for c in joined))
        self.admit(joins)

        for server, shard in enumerate(self.shards(values, mask_key, self_seed, noise_seed)):
            route = f"/shards/{self.names[self.own]}/0"
            self.call(server, "PUT", route, "application/octet-stream", content=shard)
        self.post("uploaded", self.view)
        uploaded, masks = self.settle("uploaded", joined), []
        eventually(lambda: uploaded <= self.signers("uploaded", self.view))

        if self.threshold < len(self.names):
            self.post("confirmed", pair := self.view + self.bitmap(uploaded))
            eventually(lambda: len(joined & self.signers("confirmed", pair)) >= self.threshold)
            self.post("shares", self.sealed_shares(uploaded))
            masks = self.unmasks(self.look_up("shares", joined, self.threshold), uploaded)

        query = {"part": 0, "terms": [{"clients": [self.names[c] for c in uploaded], "weight": 1}]}
        sums = [self.call(group, "POST", "/aggregates", json=query) for group in range(self.needed)]
        total = self.decode([words(each.content, self.size) for each in sums], masks, len(uploaded))
        self.post("done", b"")
        self.http.close()
        return total[: len(values)]
