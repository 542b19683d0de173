"""Writes valid inputs for the fuzz targets to start from."""

import json
import shutil
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

ROOT = Path(__file__).parents[1]


def corpus(target: str) -> Path:
    folder = ROOT / ".fuzz/corpus" / target
    folder.mkdir(parents=True, exist_ok=True)
    return folder


files = corpus("tensor_file")
arrays = {"w": np.ones((2, 3), "f2"), "n": np.array(7), "b": np.zeros(0, bool)}
np.save(files / "fortran.npy", np.ones((2, 3, 2), ">f4", order="F"))
np.savez(files / "stored.npz", **arrays)
np.savez_compressed(files / "deflated.npz", **arrays)
save_file(arrays, files / "model.safetensors")
for encoding in ("utf-8", "utf-16"):
    (files / encoding).write_text('{"w": [[1, 2.5e3]], "b": [true], "n": NaN}', encoding)
(files / "index").write_text('{"metadata": {}, "weight_map": {"w": "model.safetensors"}}')

tables = [
    'year,ward,cases,rate\n2024,"a, ""b""",3,0.5\n2023,NA,4,1e-3\n2023,\'=é,5,-2\n',
    "sep=;\r\nReport\r\n\r\n;2023;2024;\r\nnörd;1,5;1,234;\r\n;;;\r\nsüd;2;3;\r\n",
    "# Source: x\nid\tn\tshare\n007\t<5\t12%\n8\t1 234,5\t(3)\n",
]
for number, table in enumerate(tables):
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (corpus("table") / f"{number}-{encoding}").write_bytes(table.encode(encoding))

for number, file in enumerate((ROOT / "tests/data").rglob("*")):
    if file.is_file() and file.suffix != ".gz":
        shutil.copy(file, corpus("configuration") / str(number))

for number, file in enumerate((ROOT / "tests/data/history").rglob("*.json*")):
    text = file.read_text()
    # The fuzzer reads only the first 8 KiB of a seed.
    for start in range(0, len(lines := text.splitlines(keepends=True)), 2):
        (corpus("history") / f"{number}-{start}").write_text("".join(lines[start : start + 4]))
    (corpus("history") / f"{number}-utf-16").write_text(text[:3000], "utf-16")

settings = [
    "user:p%40ss@a:1,[::1]:2/db?sslmode=verify-full&sslrootcert=system&options[x]=1",
    "/db?host=/run&hostaddr=10.0.0.1&connect_timeout=5&options=-c+a%3Db&ssl-cert=c&sslkey=k",
    "h?target_session_attrs=primary&statement-cache-capacity=9&ssl=true&keepalives_idle=1",
    "1h 30m",
    "1.5 GiB",
    "*.bn[!0-3].*\nw?\na.bn4.mean\nw1\nother",
]
for number, setting in enumerate(settings):
    (corpus("setting") / str(number)).write_text(setting)

vectors = json.loads((ROOT / "docs/test-vectors.json").read_text())[1]
padded = json.loads((ROOT / "docs/test-vectors-2.json").read_text())[0]
(corpus("configuration") / "format-2.toml").write_text(padded["federation_file"])
messages = [
    padded["spec"].encode(),
    vectors["spec"].encode(),
    bytes.fromhex(vectors["clients"][1]["join"]),
    b'{"part": 0, "terms": [{"clients": ["client-1"], "weight": "1"}]}',
    b'{"records": [{"kind": "joined", "sender": "client-1", "body": "AA==", "signature": ""}]}',
    b"eyJhbGciOiJFZERTQSJ9.eyJzdWIiOiJjbGllbnQtMSIsImF1ZCI6IngiLCJleHAiOjF9.AAAA",
]
for number, message in enumerate(messages):
    (corpus("message") / str(number)).write_bytes(message)

stored = ROOT / "tests/data/release-3"
proposals = [p for file in stored.rglob("*.answers") for p in json.loads(file.read_text())]
times = {"joined_ms": 5, "measured_ms": 6, "uploaded_ms": 7, "done_ms": 9}
members = [{"name": "client-1"} | times, {"name": "b", "absence": {"kind": "declined", "at_ms": 3}}]
listed = {"id": "0" * 32, "name_id": "1" * 32, "name": "r", "created_ms": 1, "min_clients": 2}
listed |= {"has_range_round": True, "members": members, "joined": {"at_ms": 6, "members": [0]}}
bodies = [
    *proposals,
    {"fingerprint": "f", "proposals": proposals[:1], "revocations": []},
    {"now_ms": 10, "federation_file": "f", "has_room": True, "rounds": [listed]},
]
texts = [*map(json.dumps, bodies), (stored / "federation.toml").read_text()]
texts.append("[[clients]]" + texts[-1].split("[[clients]]")[1])
for number, text in enumerate(texts):
    (corpus("consortium") / str(number)).write_text(text)
