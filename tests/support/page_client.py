"""A protocol 2 client written from docs/protocol.md, which shares no code with veilsum.

It sums an int64 vector, or takes a weighted mean of floats, or posts an absence notice.
It counts on every server being up and on shards of one part, and leaves ballots to the others.
"""

import base64
import json
import os
import random
import time
import uuid
from fractions import Fraction

import httpx
import tomllib
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from .cluster import eventually, name_id
from .page_mean import WeightedMean
from .page_member import Member, digest, fingerprint, hash_of, id_of, shape_of, split, weights_of
from .page_numbers import Window, lengths, step_exponent
from .primitives import BOXES, long_term_keys, words


def unpadded(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class PageClient:
    def __init__(self, federation, key, name, min_clients, party=None):
        self.party = party or Party
        self.file = tomllib.loads(federation.read_text())
        self.seed = base64.urlsafe_b64decode(key.read_text().split("KEY-1-")[1].strip() + "=")
        names = sorted((each["name"] for each in self.file["clients"]), key=lambda n: (len(n), n))
        self.own, self.pieces = names.index(name), shape_of(self.file)[1]
        self.common = {"protocol": 2, "field": "m31", "clients": names, "min_clients": min_clients}

    def sum(self, name, values):
        window = Window(0, 64, self.common)
        details = {"operation": "sum"}
        details["tensors"] = {"arr_0": {"dtype": "int64", "shape": [len(values)]}}
        main = self.open(name, self.common, details, len(values) * window.digits)
        main.join()
        main.admit(main.fetch_joins(main.settle_joins()), [])
        total, _ = main.add(window.split(values))
        main.leave()
        return window.join(total)

    def mean(self, name, values, weight, **options):
        """The exact quotients of the sums that come back, for one float32 tensor."""
        own = WeightedMean({"arr_0": ("float32", values)}, weight, len(self.common["clients"]))
        if decoded := self.weighted_sums(name, own, **options):
            total, sums, _ = decoded
            return [each / total for each in sums["arr_0"]]

    def weighted_sums(self, name, own, forge=lambda figure: figure, leaves_early=False):
        """All that it decodes: the total weight, the weighted sums, and the steps' exponents.

        `forge` may falsify its range figures, and it may leave once those are summed.
        """
        common, details = self.common | {"field": own.field}, own.details()
        if not own.runs:
            main, exponents = self.open(name, common, details, own.length), []
            exponents += [details["step_exponent"]] if own.bound else []
            main.join()
            parties, named = [main], main.settle_joins()
        else:
            block, cuts = lengths(own.field, self.pieces, len(own.runs) * own.figures.digits)
            main = self.open(name, common, details, own.length, (block, cuts))
            spec = common | cuts | {"details": {"range_of": main.context.hex()}}
            range_id = uuid.uuid5(main.id, "range")
            ranges = self.party(self.file, self.seed, self.own, range_id, spec, block)
            parties = [ranges, main]
            blurred = (forge(each * Fraction(random.uniform(1, 2))) for each in own.ranges())
            main.join()
            ranges.join()
            ranges.admit(ranges.fetch_joins(ranges.settle_joins()), [])
            totals, named = ranges.add(own.figures.split(blurred), tail=hash_of(main.own_join))
            if min(totals) < 0 or leaves_early:
                return None
            exponents = [step_exponent(total, spec, own.bits) for total in own.figures.join(totals)]
        main.admit(main.fetch_joins(named), exponents)
        sums, _ = main.add(own.vector(exponents))
        for party in parties:
            party.leave()
        return *own.totals(sums, exponents), exponents

    def absence(self, name, kind, number, reason=""):
        """A signed notice, as the route takes it."""
        sender, (signing_key, _) = self.common["clients"][self.own], long_term_keys(self.seed)
        context = digest(b"veilsum/2 round", name_id(self.file["id"], name).bytes)
        body = digest(number.to_bytes(4, "big"), reason.encode())
        signature = signing_key.sign(f"veilsum/2 {kind} {sender}\n".encode() + context + body)
        notice = {"kind": kind, "sender": sender, "number": number, "reason": reason}
        return notice | {"signature": base64.b64encode(signature).decode()}

    def open(self, name, common, details, symbols, of_ranges=None):
        block, cuts = lengths(common["field"], self.pieces, symbols)
        details = details | {"protocol": 2, "federation_file": fingerprint(self.file)}
        details["block_length"] = block
        spec = common | cuts | {"details": details, "name": str(name_id(self.file["id"], name))}
        if of_ranges:
            details["range_block_length"], spec["range"] = of_ranges
        main = self.party(self.file, self.seed, self.own, id_of(spec), spec, block)
        main.everywhere("PUT", "", json=spec)
        main.post("declared", (1).to_bytes(4, "big") + main.id.bytes)
        return main


class Party(Member):
    """A member of one round, with its links."""

    def __init__(self, file, *member):
        super().__init__(file, *member)
        keys = {
            client["name"]: client["public_key"][len("veilsum-public-1-") :]
            for client in file["clients"]
        }
        self.public = [base64.urlsafe_b64decode(keys[name] + "==") for name in self.names]
        self.http = httpx.Client(trust_env=False, verify=False, timeout=60)
        self.mask_key, self.self_seed, self.noise_seed = (os.urandom(32) for _ in range(3))

    def call(self, server, method, route, media_type="application/json", **body):
        entry = self.file["servers"][server]
        audience = f"veilsum:{self.file['id']}:{entry['name']}"
        claims = {"sub": self.names[self.own], "aud": audience, "exp": int(time.time()) + 600}
        token = ".".join(unpadded(json.dumps(part).encode()) for part in ({"alg": "EdDSA"}, claims))
        token += "." + unpadded(self.signing_key.sign(token.encode()))
        headers = {"Authorization": f"Bearer {token}", "Content-Type": media_type}
        url = f"{entry['url']}/v1/rounds/{self.id}{route}"
        return self.http.request(method, url, headers=headers, **body).raise_for_status()

    def wait(self, condition):
        return eventually(condition)

    def everywhere(self, *request, only=None, **body):
        servers = range(len(self.file["servers"])) if only is None else only
        return [self.call(server, *request, **body) for server in servers]

    def post(self, kind, body, only=None):
        signature = self.signing_key.sign(self.message(kind, self.own, body))
        record = {
            "body": base64.b64encode(body).decode(),
            "signature": base64.b64encode(signature).decode(),
        }
        record |= {"kind": kind, "sender": self.names[self.own]}
        self.everywhere("POST", "/records", only=only, json={"records": [record]})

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

    def notices(self, kind, start):
        """The rest of each notice whose body begins with `start`."""
        bodies = (each for feed in self.feeds(kind) for each in feed.items())
        return {sender: body[len(start) :] for sender, body in bodies if body.startswith(start)}

    def tails(self, kind, start, senders):
        self.wait(lambda: senders <= self.notices(kind, start).keys())
        return {
            sender: tail for sender, tail in self.notices(kind, start).items() if sender in senders
        }

    def sum_shares(self):
        def holders():
            feed = self.call(0, "GET", "/notices").json()["notices"]
            listed = [self.names.index(each["sender"]) for each in feed if each["kind"] == "shares"]
            return len(listed) >= self.threshold and listed[: self.threshold]

        weights = weights_of(self.wait(holders))
        terms = [{"sender": self.names[s], "weight": str(w)} for s, w in weights.items()]
        answer = self.call(0, "POST", "/records/share-sum", json={"terms": terms})
        return weights, base64.b64decode(answer.json()["sum"])

    def settle(self, kind, eligible):
        def agreed():
            firsts = [next(iter(feed.values())) for feed in self.feeds(f"decided-{kind}") if feed]
            quorum = len(self.file["servers"]) - self.file["scheme"]["stragglers"]
            return next((first for first in firsts if firsts.count(first) >= quorum), None)

        if self.threshold == len(self.names):
            return set(eligible)
        bits = int.from_bytes(self.wait(agreed), "little")
        members = {client for client in range(len(self.names)) if bits >> client & 1}
        assert members <= set(eligible) and len(members) >= self.threshold
        return members

    def contents(self, mask_key, self_seed):
        """What goes in each reader's box."""
        cohort, contribution = len(self.names), os.urandom(32)
        shared = [self_seed, mask_key] if self.threshold < cohort else []
        shares = [split(secret, self.threshold, cohort) for secret in shared]
        return [contribution + b"".join(each[n] for each in shares) for n in range(cohort)]

    def make_join(self, mask_key, self_seed):
        join = X25519PrivateKey.from_private_bytes(mask_key).public_key().public_bytes_raw()
        for keys, content in zip(self.public, self.contents(mask_key, self_seed), strict=True):
            recipient = X25519PublicKey.from_public_bytes(keys[32:64])
            join += BOXES.encrypt(content, recipient, info=self.box_info(self.own))
        return join

    def join(self):
        self.own_join = self.make_join(self.mask_key, self.self_seed)
        self.post("join", self.own_join)
        self.post("joined", hash_of(self.own_join))

    def settle_joins(self):
        return self.tails("joined", b"", self.settle("joined", range(len(self.names))))

    def fetch_joins(self, hashes):
        question = {"kind": "join", "senders": [self.names[s] for s in hashes], "own_box": True}

        def found():
            records = self.call(0, "POST", "/records/lookup", json=question).json()["records"]
            return len(records) == len(hashes) and records

        joins = {
            self.names.index(record["sender"]): self.read_excerpt(base64.b64decode(record["body"]))
            for record in self.wait(found)
        } | {self.own: self.read_join(self.own_join)}
        assert {sender: join[0] for sender, join in joins.items()} == hashes
        return joins

    def add(self, values, tail=b""):
        """The sum, and what each contributor's `uploaded` notice has after the view."""
        shards = self.shards(values, self.mask_key, self.self_seed, self.noise_seed)
        self.upload(dict(enumerate(shards)))
        self.post("uploaded", self.view + tail)
        uploaded = self.settle("uploaded", self.joins)
        tails = self.tails("uploaded", self.view, uploaded)

        if self.threshold < len(self.names):
            self.post("confirmed", pair := self.view + self.bitmap(uploaded))
            joined = self.joins.keys()
            self.wait(lambda: len(joined & self.notices("confirmed", pair)) >= self.threshold)
            self.post("shares", self.sealed_shares(uploaded))
        return self.download(uploaded)[: len(values)], tails

    def upload(self, shards):
        """Takes each server's shard, by that server's position."""
        for server, shard in shards.items():
            route = f"/shards/{self.names[self.own]}/0"
            self.call(server, "PUT", route, "application/octet-stream", content=shard)

    def download(self, uploaded):
        has_shares = self.threshold < len(self.names)
        masks = self.unmasks(*self.sum_shares(), uploaded) if has_shares else []
        query = {"part": 0, "terms": [{"clients": [self.names[c] for c in uploaded], "weight": 1}]}
        sums = [self.call(group, "POST", "/aggregates", json=query) for group in range(self.needed)]
        return self.decode([words(each.content, self.size) for each in sums], masks, len(uploaded))

    def leave(self):
        self.post("done", b"")
        self.http.close()
