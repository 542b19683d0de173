"""Reads and signs logs as docs/reference/history.md describes them, with none of veilsum's code."""

import base64
import json
import os
from pathlib import Path
from typing import Any

from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from .primitives import long_term_keys

_HEADING = b"veilsum/attestation history-entry\n"


class Signer:
    """The holder of a key file."""

    def __init__(self, key_file: Path) -> None:
        *_, public, secret = key_file.read_text().splitlines()
        seed = base64.urlsafe_b64decode(secret.removeprefix("VEILSUM-SECRET-KEY-1-") + "=")
        self.public_key, self._signing = public.removeprefix("# "), long_term_keys(seed)[0]

    def chain(self, entries: list[dict[str, Any]]) -> list[str]:
        """The lines of a sound log of these entries."""
        lines, previous = [], None
        for number, entry in enumerate(entries, 1):
            entry = entry | {"number": number, "previous": previous, "key": self.public_key}
            text = json.dumps(entry, separators=(",", ":"), ensure_ascii=False)
            digest = blake3(text.encode()).digest()
            signature = base64.b64encode(self._signing.sign(_HEADING + digest)).decode()
            lines.append(f'{{"entry":{text},"signature":"{signature}"}}\n')
            previous = digest.hex()
        return lines


def lines(log: Path) -> list[str]:
    return [line.decode() for line in log.read_bytes().splitlines(keepends=True)]


def entries(log: Path) -> list[dict[str, Any]]:
    """The entries of a log, whose chain and signatures must hold."""
    found, previous = [], None
    for number, line in enumerate(lines(log), 1):
        entry, signature = json.loads(line).values()
        text = line.removeprefix('{"entry":').rpartition(',"signature":')[0]
        digest = blake3(text.encode()).digest()
        key = base64.urlsafe_b64decode(entry["key"].removeprefix("veilsum-public-1-") + "==")
        verifier = Ed25519PublicKey.from_public_bytes(key[:32])
        verifier.verify(base64.b64decode(signature), _HEADING + digest)
        assert (entry["number"], entry["previous"]) == (number, previous)
        found.append(entry)
        previous = digest.hex()
    return found


def events(log: Path, kind: str) -> list[dict[str, Any]]:
    return [entry["event"][kind] for entry in entries(log) if kind in entry["event"]]


def log_of(cluster: Any, client: int) -> Path:
    """The log that a client of a test's federation keeps in the usual folder."""
    return Path(os.environ["VEILSUM_HISTORY_DIR"], cluster.id, f"client-{client}", "log.jsonl")
