"""A member that follows docs/protocol.md but for one breach. Each subclass of `Rogue` is one.

Clients and servers are counted from 0 here, as on that page.
"""

import base64
import contextlib
import os
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx

from .page_client import PageClient, Party
from .page_member import M61, hash_of, pack

#: The fewest floats for which a call has a range round.
RANGED_LENGTH = 16_385
STEPS = ("join", "upload", "shares")


class Gone(Exception):
    """The member has done its part, was left out, or was told to stop."""


class RogueClient(contextlib.AbstractContextManager):
    """Takes part in one round from a thread, and stops when its context ends.

    It sums int64 `values`, or takes their mean with a weight of 1 if the breach needs floats.
    """

    def __init__(self, breach, cluster, client, name, values, min_clients):
        self.breach, self.stopped = breach, threading.Event()
        #: The status of each request that a server has refused.
        self.refusals = []
        self._steps, self._parties = {step: threading.Event() for step in STEPS}, []
        key = cluster.key(client)
        page = PageClient(cluster.file, key, f"client-{client}", min_clients, self._new_party)
        pool = ThreadPoolExecutor(1)
        self._outcome = pool.submit(self._run, page, name, values.tolist())
        pool.shutdown(wait=False)

    def __exit__(self, *_):
        self.stopped.set()
        self._outcome.result()

    def is_past(self, step):
        """Whether it has sent all that it will in this one of the `STEPS`."""
        return self._steps[step].is_set()

    def finish(self, step):
        self._steps[step].set()
        if step == self.breach.last_step:
            raise Gone

    def _new_party(self, *member):
        self._parties.append(party := self.breach(self, *member))
        return party

    def _run(self, page, name, values):
        try:
            with contextlib.suppress(Gone):
                page.mean(name, values, 1) if self.breach.needs_floats else page.sum(name, values)
        finally:
            for party in self._parties:
                party.http.close()
            for step in self._steps.values():
                step.set()


class Rogue(Party):
    """It waits for servers that are down, goes on after a refusal, and never reads the sum."""

    #: The step after which it vanishes.
    last_step = "shares"
    #: Whether the breach exists only in a round that allows dropouts.
    needs_dropouts = False
    #: Whether it exists only in a call that has a range round.
    needs_floats = False

    def __init__(self, client, *member):
        super().__init__(*member)
        self.client = client

    def wait(self, condition):
        # Many of these share one interpreter, so a long wait must poll seldom.
        pause = 0.01
        while True:
            with contextlib.suppress(httpx.TransportError):
                if found := condition():
                    return found
            if self.client.stopped.wait(pause := min(1.5 * pause, 0.3)):
                raise Gone

    def call(self, *request, **body):
        def answer():
            try:
                return Party.call(self, *request, **body)
            except httpx.HTTPStatusError as error:
                return not error.response.is_server_error and error.response

        response = self.wait(answer)
        if response.status_code == 410:
            raise Gone
        if response.status_code in (400, 409):
            self.client.refusals.append(response.status_code)
            return response
        return response.raise_for_status()

    def settle(self, kind, eligible):
        self.client.finish("join" if kind == "joined" else "upload")
        members = super().settle(kind, eligible)
        if self.own not in members:
            raise Gone
        return members

    def download(self, uploaded):
        raise Gone

    def prepare(self, decision, counter, only=None):
        route = f"/decisions/{decision}/prepare"
        self.everywhere("POST", route, only=only, json={"counter": counter})


class HugeBallot(Rogue):
    """Prepares a ballot that leaves room for one more, in both decisions, and never joins."""

    last_step, needs_dropouts = "join", True
    counter, servers = 2**32 - 2, None

    def join(self):
        for decision in ("joined", "uploaded"):
            self.prepare(decision, self.counter, self.servers)


class LastBallot(HugeBallot):
    counter = 2**32 - 1


class HighBallotAtTwoServers(HugeBallot):
    counter, servers = 100_000, (0, 1)


class NoJoin(Rogue):
    last_step = "join"

    def post(self, kind, body):
        if kind != "join":
            super().post(kind, body)


class WrongJoinHash(Rogue):
    last_step = "join"

    def post(self, kind, body):
        super().post(kind, os.urandom(32) if kind == "joined" else body)


class NoMainJoin(Rogue):
    """Its `uploaded` notice in the range round names a main join that it has not posted."""

    last_step, needs_floats = "upload", True

    def post(self, kind, body):
        if "range" not in self.spec or kind not in ("join", "joined"):
            super().post(kind, body)


class TwoJoins(Rogue):
    """Gives each half of four servers a sound join of its own, with the notice for it."""

    last_step = "join"

    def join(self):
        for servers in [(0, 1), (2, 3)]:
            join = self.make_join(os.urandom(32), os.urandom(32))
            self.post("join", join, servers)
            self.post("joined", hash_of(join), servers)


class TwoUploadedNotices(Rogue):
    def post(self, kind, body):
        if kind == "uploaded":
            super().post(kind, os.urandom(len(body)), (2, 3))
        super().post(kind, body, (0, 1) if kind == "uploaded" else None)


class GarbledBoxes(Rogue):
    """The first two clients cannot open their boxes."""

    def make_join(self, mask_key, self_seed):
        join = super().make_join(mask_key, self_seed)
        garbled = 2 * (len(join) - 32) // len(self.names)
        return join[:32] + os.urandom(garbled) + join[32 + garbled :]


class FalseComplaint(Rogue):
    """Says that it cannot use the first client's join, and then uses it."""

    def join(self):
        self.post("complaint", self.bitmap({0}))
        super().join()


class TwoContributions(Rogue):
    """The first two clients get another contribution to the cohort key than the rest."""

    readers = (0, 1)

    def contents(self, mask_key, self_seed):
        other, boxes = os.urandom(32), enumerate(super().contents(mask_key, self_seed))
        return [other + box[32:] if reader in self.readers else box for reader, box in boxes]


class OneOddContribution(TwoContributions):
    readers = (0,)


class RandomShares(Rogue):
    """Its boxes hold shares of nothing, which shows only once its mask key is needed."""

    last_step, needs_dropouts = "join", True

    def symbol(self):
        return secrets.randbelow(M61)

    def contents(self, mask_key, self_seed):
        boxes = super().contents(mask_key, self_seed)
        return [box[:32] + pack([self.symbol() for _ in range(10)], 8) for box in boxes]


class SharesOutsideTheField(RandomShares):
    def symbol(self):
        return 2**64 - 1


class ZeroMaskKey(Rogue):
    last_step = "join"

    def make_join(self, mask_key, self_seed):
        return bytes(32) + super().make_join(mask_key, self_seed)[32:]


class RevealsRandomShares(Rogue):
    """As a holder, it posts false shares under a valid tag."""

    needs_dropouts = True

    def revealed_shares(self, uploaded):
        return [secrets.randbelow(M61) for _ in super().revealed_shares(uploaded)]


class RevealsAShareOffByOne(Rogue):
    """The secret that comes of this share is well formed, so only the sum's check shows it."""

    needs_dropouts = True

    def revealed_shares(self, uploaded):
        symbols = super().revealed_shares(uploaded)
        symbols[5] = (symbols[5] + 1) % M61
        return symbols


class ZeroShards(Rogue):
    def upload(self, shards):
        super().upload({server: bytes(len(shard)) for server, shard in shards.items()})


class ZeroShardAtOneServer(Rogue):
    def upload(self, shards):
        super().upload(shards | {0: bytes(len(shards[0]))})


class OtherSelfSeed(Rogue):
    """Masks with another self seed than the one that it has shared."""

    needs_dropouts = True

    def shards(self, values, mask_key, self_seed, noise_seed):
        return super().shards(values, mask_key, os.urandom(32), noise_seed)


class ShardAtOneServer(Rogue):
    def upload(self, shards):
        super().upload({0: shards[0]})


class NoShards(Rogue):
    def upload(self, shards):
        pass


class ShortShards(Rogue):
    def upload(self, shards):
        super().upload({server: shard[: -self.size] for server, shard in shards.items()})


class DecidesForTheOthers(Rogue):
    """Never joins, and announces that all the others have, without waiting to see who does."""

    last_step, needs_dropouts = "join", True

    def join(self):
        self.claim(self.bitmap(set(range(len(self.names))) - {self.own}))

    def claim(self, members):
        self.post("decided-joined", members)


class ProposesTheOthers(DecidesForTheOthers):
    """Has servers accept that set in a ballot instead, so that honest proposers may adopt it."""

    def claim(self, members):
        body = (1).to_bytes(4, "big") + members
        signature = self.signing_key.sign(self.message("propose-joined", self.own, body))
        proposal = {
            "counter": 1,
            "proposer": self.names[self.own],
            "members": base64.b64encode(members).decode(),
            "signature": base64.b64encode(signature).decode(),
        }
        self.prepare("joined", 1)
        self.everywhere("POST", "/decisions/joined/accept", json=proposal)


class OmitsTheFirstClient(Rogue):
    """Once the first client and t others have joined, it announces a set of those others."""

    needs_dropouts = True

    def settle_joins(self):
        def others():
            joined = set.intersection(*map(set, self.feeds("joined")))
            return 0 in joined and len(joined) > self.threshold and joined - {0}

        self.client.finish("join")
        self.post("decided-joined", self.bitmap(self.wait(others)))
        return super().settle_joins()


def _kinds_of(breach):
    return [each for child in breach.__subclasses__() for each in (child, *_kinds_of(child))]


BREACHES = _kinds_of(Rogue)
