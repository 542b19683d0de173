"""Making sure that all sites ask the same thing, before any of their data is summed.

A call's rounds are named by its request, so sites with different requests would never meet. They
therefore first compare requests, in a round whose name does not depend on them. Another site's
request is only ever shown, and never run.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _options
from .._client import Client
from .._errors import AlreadyJoinedError, ExpiredError, InputError, RoundError, SetupError
from .._report import Reporter
from ._record import Record
from ._rounds import Rounds
from ._settings import Settings
from ._types import Ints

#: Changes whenever a call's rounds do, since sites must make the same ones.
_VERSION = 1
#: The room that each site has to say what it asked, and the most of it that one argument takes.
_SLOT_BYTES, _ARGUMENT_BYTES = 16384, 1000
_PROGRESS = "the calls that it has got through"


class Request:
    def __init__(self, settings: Settings, call: str, shown: str, arguments: dict[str, Any]):
        label = _options.text("label", arguments["label"])
        self.call = _printable(f"{call}({shown}{f', label={label!r}' if label else ''})", 300)
        self.parts = {"call": call, **arguments, **settings.fixed(), "version": _VERSION}
        self.parts["the study's columns"] = settings.columns
        self.text = json.dumps(self.parts, sort_keys=True)
        self.digest = _digest(self.text)


@contextlib.contextmanager
def logged(client: Client, settings: Settings, request: Request) -> Iterator[None]:
    """Puts `request` in the client's history, under the name that its rounds begin with."""
    native, name = client._native(), f"{settings.name}/{request.digest}"
    reporter = Reporter(client.name, name, stacklevel=2)
    first = native.begin_request(name, _strict(request.text), reporter)
    try:
        yield
    except Exception:
        native.end_request(name, first, False, reporter)
        raise
    native.end_request(name, first, True, reporter)


def agree(client: Client, settings: Settings, record: Record, request: Request, data: str) -> int:
    """The number of the comparison in which all sites made `request`, now or earlier."""
    first = record.first_request() or request.parts
    for name, value in settings.fixed().items():
        if first[name] != value:
            raise SetupError(
                f"the study {settings.name!r} began with {name}={first[name]!r}, and keeps it; "
                "pass that, or begin another study under a new name"
            )
    while (agreed := record.agreed(request.digest)) is None:
        _compare(client, settings, record, request, data)
    if agreed.data != data:
        raise InputError(
            f"the data changed since {request.call} was first run in this study. Pass the earlier "
            "data to get its stored result. For another analysis, such as of a subgroup, have "
            "every site give the call a new `label=`"
        )
    return agreed.comparison


def _compare(
    client: Client, settings: Settings, record: Record, request: Request, data: str
) -> None:
    number = record.next_comparison()
    rounds = Rounds(client, settings, record, request.call, f"{settings.name}/requests/{number}")
    progress = _digest(json.dumps(record.releasing_rounds()))
    earlier = record.ask(number, request.digest, request.text, data)
    step, words = "comparison of requests", _words(request.digest, progress)
    try:
        try:
            total = rounds.first_sum(step, hash=words)["hash"]
        except AlreadyJoinedError:
            if not earlier:
                record.forget(number)
                raise SetupError(
                    f"the study {settings.name!r} has been run before, and this site's record of "
                    "it is not in its state folder. Give the Client that folder, or have every "
                    "site begin a study under a new name"
                ) from None
            total = rounds.fetch(step, hash=words)["hash"]
    except ExpiredError:
        # Some sites came long ago, and the rest never did. All now find that, and move on.
        return record.settle(number, None)
    # An interrupted call may have sent its request, so the sum can be that of an earlier one.
    sums = {
        each: len(settings.sites) * _words(each, progress) for each in [request.digest, *earlier]
    }
    shared = next((each for each in sums if (sums[each] == total).all()), None)
    record.settle(number, shared)
    if shared is None:
        raise _differences(rounds, request.parts | {_PROGRESS: progress})


def _differences(rounds: Rounds, parts: dict[str, Any]) -> RoundError:
    """Each site writes its request in a row of its own, where the others have zeros."""
    sites, own = rounds.settings.sites, {name: _short(value) for name, value in parts.items()}
    slots, text = np.zeros((len(sites), _SLOT_BYTES), np.uint8), json.dumps(own).encode()
    slots[sites.index(rounds.client.name), : len(text)] = list(text[:_SLOT_BYTES])
    found = {}
    for site, row in zip(sites, rounds.sum("requests", text=slots)["text"], strict=True):
        if difference := _difference(own, row):
            found[site] = difference
    by_text: dict[str, list[str]] = {}
    for site, difference in found.items():
        by_text.setdefault(difference, []).append(site)
    lines = [f"At {', '.join(names)}, {text}." for text, names in list(by_text.items())[:5]]
    error = RoundError(
        " ".join(["the sites asked different things, and no data was summed.", *lines])
        + " Have every site run the same line again"
    )
    error.clients = list(found)
    return error


def _difference(own: dict[str, Any], row: Ints) -> str:
    try:
        other = dict(json.loads(row.astype(np.uint8).tobytes().rstrip(b"\0")))
    except (ValueError, TypeError, RecursionError):
        return "the request cannot be read"
    names = ["call"] if other.get("call") != own["call"] else list(own)
    found = [_argument(n, own[n], other.get(n)) for n in names if other.get(n) != own[n]]
    return "; ".join(found[:3])


def _argument(name: str, own: Any, other: Any) -> str:
    if name == _PROGRESS:
        return "an earlier call got further or less far than here, so run that one again first"
    if name.endswith("columns") and isinstance(own, list) and isinstance(other, list):
        more, fewer = ([n for n in a if n not in b] for a, b in ((other, own), (own, other)))
        return f"{name} also has {_shown(more)} and lacks {_shown(fewer)}"
    return f"{name} is {_shown(other)}, and here it is {_shown(own)}"


def _strict(text: str) -> str:
    """JSON that any parser reads. A histogram's edge may be infinite, which JSON cannot say."""
    return json.dumps(json.loads(text, parse_constant=str), separators=(",", ":"))


def _short(value: Any) -> Any:
    text = json.dumps(value, sort_keys=True)
    is_short = len(text) <= _ARGUMENT_BYTES
    return json.loads(text) if is_short else f"{text[:100]}… (hash {_digest(text)[:8]})"


def _shown(value: Any) -> str:
    return _printable(repr(value), 300)


def _printable(text: str, limit: int) -> str:
    text = "".join(character if character.isprintable() else "?" for character in text)
    return text if len(text) <= limit else f"{text[:limit]}…"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _words(*digests: str) -> Ints:
    return np.frombuffer(bytes.fromhex("".join(digests)), ">u4").astype(np.int64)
