"""Writes every kind of thing that a server stores through its API, and reads all of it back."""

import base64
import uuid

import tomllib

from .cluster import name_id
from .page_member import Member, id_of

CLIENTS = ["client-1", "client-2"]


def encoded(data):
    return base64.b64encode(data).decode()


class StoredRounds:
    """Acts for clients 1 and 2 at server 1, and remembers the rounds and names that it has used."""

    def __init__(self, cluster):
        self.cluster, self.file = cluster, tomllib.loads(cluster.file.read_text())
        self.http = [cluster.http(client) for client in (1, 2)]
        keys = (cluster.key(client).read_text().split("KEY-1-")[1].strip() for client in (1, 2))
        self.seeds = [base64.urlsafe_b64decode(f"{key}=") for key in keys]
        self.specs, self.names = {}, {}

    def create(self, name, **details):
        """Creates a round with a range round under `name`, and returns the ids of both."""
        self.names[name] = name_id(self.cluster.id, name)
        common = {"protocol": 2, "field": "m31", "clients": CLIENTS, "min_clients": 2}
        lengths = {"shard_length": 2, "part_length": 1}
        spec = common | lengths | {"name": str(self.names[name]), "range": lengths}
        spec |= {"details": {"version": 1} | details}
        main = id_of(spec)
        self.http[0].put(f"/v1/rounds/{main}", json=spec).raise_for_status()
        ranges = uuid.uuid5(main, "range")
        self.specs[main] = spec
        range_of = self._member(0, main).context.hex()
        self.specs[ranges] = common | lengths | {"details": {"range_of": range_of}}
        return main, ranges

    def post(self, client, round_, kind, body=b""):
        record = {"kind": kind, "sender": CLIENTS[client], "body": encoded(body)}
        record["signature"] = self._sign(client, round_, kind, body)
        self._post(client, round_, "records", {"records": [record]})

    def declare(self, client, round_, number):
        self.post(client, round_, "declared", number.to_bytes(4, "big") + round_.bytes)

    def upload(self, client, round_, parts=(0, 1)):
        for part in parts:
            path = f"/v1/rounds/{round_}/shards/{CLIENTS[client]}/{part}"
            self.http[client].put(path, json=[7 + part]).raise_for_status()

    def prepare(self, client, round_, decision, counter):
        return self._post(client, round_, f"decisions/{decision}/prepare", {"counter": counter})

    def accept(self, client, round_, decision, counter, members=b"\x03"):
        signed = counter.to_bytes(4, "big") + members
        proposal = {"counter": counter, "proposer": CLIENTS[client], "members": encoded(members)}
        proposal["signature"] = self._sign(client, round_, f"propose-{decision}", signed)
        return self._post(client, round_, f"decisions/{decision}/accept", proposal)

    def write_everything(self, name):
        """Makes two specs under `name`. Returns the ids of the busier round and its range round."""
        (other, _), (main, ranges) = self.create(name, version=0), self.create(name)
        # The second of these is replaced, which leaves a gap among the feed's positions.
        for client, round_, number in [(0, other, 1), (1, other, 1), (1, main, 2**31 + 256)]:
            self.declare(client, round_, number)
        for round_ in (main, ranges):
            self.upload(0, round_)
            self.upload(1, round_, parts=[1])
            self.post(0, round_, "shares", b"sealed")
            self.post(1, round_, "joined", bytes(32))
        assert self.accept(0, main, "joined", 0)["granted"]
        assert self.accept(0, main, "uploaded", 3, b"\x01")["granted"]
        assert self.prepare(1, main, "uploaded", 2**31 + 5)["granted"]
        assert self.prepare(1, ranges, "joined", 4)["granted"]
        return main, ranges

    def read_everything(self):
        """The server's answer to each question that changes nothing. Ballot 0 is never promised."""
        questions = []
        for name in self.names.values():
            questions += [(f"/v1/names/{name}/declarations", None)]
            questions += [(f"/v1/rounds/{uuid.uuid5(name, 'declarations')}", None)]
        for round_ in self.specs:
            routes = [("", None), ("/notices", None), ("/report", None)]
            routes += [(f"/decisions/{d}/prepare", {"counter": 0}) for d in ("joined", "uploaded")]
            routes += [("/records/lookup", {"kind": "shares", "senders": CLIENTS})]
            routes += [("/aggregates", {"part": 1, "terms": [{"clients": CLIENTS, "weight": 1}]})]
            questions += [(f"/v1/rounds/{round_}{route}", body) for route, body in routes]
        ask = self.http[0].request
        answers = {path: ask("POST" if b else "GET", path, json=b) for path, b in questions}
        return {path: (answer.status_code, answer.content) for path, answer in answers.items()}

    def _member(self, client, round_):
        return Member(self.file, self.seeds[client], client, round_, self.specs[round_], 1)

    def _sign(self, client, round_, kind, body):
        member = self._member(client, round_)
        return encoded(member.signing_key.sign(member.message(kind, client, body)))

    def _post(self, client, round_, route, body):
        answer = self.http[client].post(f"/v1/rounds/{round_}/{route}", json=body)
        assert answer.is_success, answer.text
        return answer.content and answer.json()
