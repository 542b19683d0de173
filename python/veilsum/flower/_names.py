"""The name of the veilsum round that answers a Flower message."""

import hashlib
import json
import logging
import os
from pathlib import Path
from typing import Any, NamedTuple

from flwr.app import ConfigRecord, Context, Message

from .._client import Client
from .._errors import SetupError
from ._strategies import START_KEY, setting

_log = logging.getLogger("veilsum.flower")


def round_name(client: Client, message: Message, context: Context) -> str:
    number = setting(message, "server-round")
    if number is None:
        number = message.metadata.group_id
    if number == "":
        raise SetupError("the strategy must send a 'server-round' config value or a group_id")
    series = f"flower/{context.run_id}/{message.metadata.message_type}"
    start = setting(message, START_KEY) or _count_restarts(client, context, series, str(number))
    return f"{series}/{number}/{start}" if start else f"{series}/{number}"


class _Count(NamedTuple):
    """What a node has seen of one type of message in one run."""

    #: It comes first, so that the newer of two counts is the greater.
    messages: int = 0
    restarts: int = 0
    last_number: str = ""


def _count_restarts(client: Client, context: Context, series: str, number: str) -> int:
    """How often this node has seen the round numbers start again, as in a second `start`.

    A SuperNode loses its contexts when it stops, so the count is kept in the state folder. The
    context has a copy, since a client also runs without a usable folder.
    """
    file = _file_for(client, series)
    copies = context.state.config_records.get("veilsum", ConfigRecord())
    seen = max(_read(file), _parse(copies[series]) if series in copies else _Count())
    last = seen.last_number
    are_counted = last.isdecimal() and number.isdecimal()
    is_restart = int(number) <= int(last) if are_counted else number == last
    count = _Count(seen.messages + 1, seen.restarts + is_restart, number)
    copies[series] = text = json.dumps(count)
    context.state["veilsum"] = copies
    if file is not None:
        _write(file, text)
    return count.restarts


def _file_for(client: Client, series: str) -> Path | None:
    folder = client._native().state_path("flower")
    # Nodes on one machine may share a state folder.
    name = hashlib.sha256(json.dumps([series, client.name]).encode()).hexdigest()[:32]
    return None if folder is None else folder / f"{name}.json"


def _parse(text: Any) -> _Count:
    messages, restarts, last_number = json.loads(text)
    return _Count(int(messages), int(restarts), str(last_number))


def _read(file: Path | None) -> _Count:
    try:
        if file is not None and file.exists():
            return _parse(file.read_bytes())
    except (OSError, TypeError, ValueError) as error:
        _warn("read", file, error)
    return _Count()


def _write(file: Path, text: str) -> None:
    try:
        # The journals go in these folders too, and only their owner may read them.
        for folder in reversed([file.parent, *file.parent.parents[:2]]):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        with (draft := file.with_suffix(".new")).open("w", encoding="utf-8") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except OSError as error:
        _warn("write", file, error)


def _warn(verb: str, file: Path | None, error: Exception) -> None:
    _log.warning(
        "veilsum: cannot %s %s (%s), so a restart of this node may cost rounds; check "
        "veilsum-state-dir, or have the server app use veilsum.flower.start",
        verb,
        file,
        type(error).__name__,
    )
