"""The grid that `start` gives to a strategy. It waits for late nodes, and notes failed rounds."""

import logging
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from flwr.app import Message
from flwr.serverapp import Grid

from .._errors import RoundError, RoundTimeoutError
from ._refusals import OWN_REASON, category_of

_log = logging.getLogger("veilsum.flower")

#: Seconds between looks at the connected nodes, as in Flower's own sampling.
_POLL = 1


class WatchedGrid(Grid):
    """Passes every call on to `grid`. It lists the nodes only once `nodes` of them are there."""

    def __init__(self, grid: Grid, nodes: int | None, timeout: float | None) -> None:
        self._grid, self._nodes, self._timeout = grid, nodes, timeout
        self._rounds: dict[str, list[_Round]] = {"train": [], "evaluate": []}
        self._has_waited = False
        #: The categories of what has been sent since the last look for replies.
        self._sending: set[str] = set()

    def require_success(self) -> None:
        """Raises if all training failed, or all evaluation in a run that did not train."""
        decisive = "train" if self._rounds["train"] else "evaluate"
        for category, rounds in self._rounds.items():
            failed = [round for round in rounds if not round.has_result]
            if not failed:
                continue
            cause = f"In the first, {failed[0].describe()}"
            if self._nodes is None and RoundTimeoutError.__name__ in cause:
                cause += ". If a node connected late, give start their number as nodes=N"
            if category == decisive and len(failed) == len(rounds):
                raise RoundError(
                    f"no {category} round succeeded, so the run has no result. {cause}"
                )
            _log.warning(
                "veilsum: %d of %d %s rounds failed. %s", len(failed), len(rounds), category, cause
            )

    def get_node_ids(self) -> Iterable[int]:
        self._wait_for_nodes()
        return self._grid.get_node_ids()

    def get_nodes(self) -> Iterable[Any]:
        self._wait_for_nodes()
        return self._grid.get_nodes()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self._note_replies(
            self._grid.send_and_receive(self._note_messages(messages), timeout=timeout)
        )

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(self._note_messages(messages))

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._note_replies(self._grid.pull_messages(message_ids))

    def create_message(self, *arguments: Any, **options: Any) -> Message:
        return self._grid.create_message(*arguments, **options)

    def set_run(self, run: Any) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Any:
        return self._grid.run

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_grid"), name)

    def _wait_for_nodes(self) -> None:
        """Waits once a round, since a strategy sizes its sample by its first look at the nodes."""
        if self._nodes is None or self._has_waited:
            return
        self._has_waited, began, logged = True, time.monotonic(), None
        while (count := len(list(self._grid.get_node_ids()))) < self._nodes:
            if self._timeout is not None and time.monotonic() - began >= self._timeout:
                cause = (
                    f"only {count} of {self._nodes} nodes are connected after {self._timeout:g} s; "
                    "start the other SuperNodes, or correct the nodes given to start"
                )
                if not any(self._rounds.values()):
                    raise RoundTimeoutError(cause)
                # An error here would lose the model of the earlier rounds.
                _log.warning("veilsum: %s. The run goes on", cause)
                return
            if count != logged:
                _log.warning("veilsum: waiting for %d nodes, with %d connected", self._nodes, count)
                logged = count
            time.sleep(_POLL)

    def _note_messages(self, messages: Iterable[Message]) -> list[Message]:
        sent, self._has_waited = list(messages), False
        for category, count in Counter(map(category_of, sent)).items():
            if category in self._sending:
                self._rounds[category][-1].sent += count
            elif category in self._rounds:
                self._rounds[category].append(_Round(count))
                self._sending.add(category)
        return sent

    def _note_replies(self, replies: Iterable[Message]) -> list[Message]:
        received = list(replies)
        self._sending.clear()
        for reply in received:
            if rounds := self._rounds.get(category_of(reply)):
                rounds[-1].note(reply)
        return received


@dataclass
class _Round:
    """What became of the messages that were sent together."""

    sent: int
    has_result: bool = False
    errors: Counter[str] = field(default_factory=Counter)

    def note(self, reply: Message) -> None:
        if not reply.has_error():
            self.has_result = True
        elif (reason := reply.error.reason or "").startswith(OWN_REASON):
            self.errors[reason] += 1
        else:
            # The text of an exception that the mod has not caught can quote a node's data.
            self.errors[f"Flower's error {reply.error.code}; see the node's log"] += 1

    def describe(self) -> str:
        causes = self.errors.copy()
        if (silent := self.sent - causes.total()) > 0:
            causes["no reply; check the SuperNodes, or raise the timeout"] = silent
        return ". ".join(f"{n} of {self.sent} nodes: {text}" for text, n in causes.most_common())
