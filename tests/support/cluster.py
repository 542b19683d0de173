"""Real `veilsum` processes on loopback."""

import base64
import contextlib
import itertools
import json
import os
import random
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import httpx
import numpy as np

import veilsum

ROOT = Path(__file__).parents[2]
#: The command that the wheel installs. It starts Python, so most tests use a native build.
WHEELS_COMMAND = str(Path(sys.executable).parent / "veilsum")
BINARY = os.environ.get("VEILSUM_TEST_BINARY", WHEELS_COMMAND)
#: The flags of `init` for the paper's scheme on six servers, in protocol 1.
FORMAT_1 = ("--format", 1)

# Each pytest worker has ports of its own, since one that is probed stays free until it is used.
# They are below those that the kernel hands out, so that a restarted server finds its port free.
_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_share = 16_000 // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_own_ports = range(15_000 + _worker * _share, 15_000 + (_worker + 1) * _share)
_ports = itertools.islice(itertools.cycle(_own_ports), random.randrange(_share), None)


def free_port():
    for port in _ports:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def run(*arguments, binary=BINARY, **options):
    command = [binary, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def succeed(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError, OSError):
            if found := condition():
                return found
        time.sleep(0.02)
    raise AssertionError("the condition never held")


def name_id(federation, name):
    """In format 1 it is also the id of the name's round."""
    return uuid.uuid5(uuid.UUID("b1f0c3de-6a57-4e0b-9d3c-5e11a5c0de01"), f"{federation}/{name}")


class Job:
    """One running `sum`, `mean` or `fetch`."""

    def __init__(self, process, out):
        self.process, self.out = process, out

    def summary(self):
        stdout, self.stderr = self.process.communicate(timeout=400)
        assert self.process.returncode == 0, self.stderr
        return json.loads(stdout)

    def value(self):
        self.result = self.summary()
        return np.load(self.out)

    def failure(self):
        stdout, self.stderr = self.process.communicate(timeout=400)
        assert self.process.returncode == 1 and not stdout and not self.out.exists(), self.stderr
        assert "panicked" not in self.stderr
        return self.stderr.splitlines()[-1]


class Cluster(contextlib.ExitStack):
    """Clients and servers are counted from 1 here, as in their names.

    The federation is whatever `init` makes of `flags`.
    """

    def __init__(self, folder, clients=3, servers=6, flags=(), binary=BINARY):
        super().__init__()
        self.binary = binary
        self.folder, self.file = folder, folder / "federation.toml"
        succeed("init", folder, "--servers", servers, "--clients", clients, *flags, binary=binary)
        self.ports = {server: free_port() for server in range(1, servers + 1)}
        text = self.file.read_text()
        for server, port in self.ports.items():
            text = text.replace(f':{7100 + server}"', f':{port}"')
        self.file.write_text(text)
        self.id = text.split('id = "')[1].split('"')[0]
        self.processes, self._serial = {}, itertools.count()
        self._dead_end = self.enter_context(socket.socket())
        self._dead_end.bind(("127.0.0.1", 0))
        self._web = self.enter_context(httpx.Client(trust_env=False, verify=False, timeout=60))

    def spawn(self, *arguments, **options):
        process = self.enter_context(
            subprocess.Popen(list(map(str, arguments)), text=True, **options)
        )
        self.callback(process.kill)
        return process

    def launch(self, server, *flags, prefix=()):
        with (self.folder / f"server-{server}.log").open("a") as log:
            file = () if "--federation" in flags else ("--federation", self.file)
            command = [self.binary, "serve", *file, "--name", f"server-{server}"]
            self.processes[server] = self.spawn(*prefix, *command, *flags, stderr=log)
        return self.processes[server]

    def serve(self, *flags, only=None):
        for server in only or self.ports:
            self.launch(server, *flags)
        for server in only or self.ports:
            self.wait_ready(self.url(server))
        return self

    def wait_ready(self, url):
        eventually(lambda: self._web.get(f"{url}/readyz").status_code == 200)

    def kill(self, server):
        self.processes[server].kill()
        self.processes[server].wait()

    def log(self, server):
        lines = (self.folder / f"server-{server}.log").read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines]

    def url(self, server):
        return f"http://127.0.0.1:{self.ports[server]}"

    def key(self, client):
        return self.folder / "keys" / f"client-{client}.key"

    def view(self, dead=(), via=None, ca=None):
        """A copy of the federation file with some links cut, or led elsewhere."""
        dead_end = f"http://127.0.0.1:{self._dead_end.getsockname()[1]}"
        text = self.file.read_text()
        for server, url in ((via or {}) | {s: f"{dead_end}/{s}" for s in dead}).items():
            authority = f'\nca = """{ca}"""' if ca else ""
            text = text.replace(f'"{self.url(server)}"', f'"{url}"{authority}')
        path = self.folder / f"view-{next(self._serial)}.toml"
        path.write_text(text)
        return path

    def add_setting(self, line):
        """Puts a line at the top of the federation file."""
        self.file.write_text(f"{line}\n{self.file.read_text()}")
        return self

    def credentials(self, client, file=None):
        return ["--federation", file or self.file, "--key", self.key(client)]

    def client(self, client, file=None):
        return veilsum.Client(file or self.file, self.key(client))

    def start(self, client, command, name, data=None, *flags, file=None, suffix=".npy", **options):
        out = self.folder / f"out-{next(self._serial)}{suffix}"
        inputs = [data] if isinstance(data, Path) else []
        if data is not None and not inputs:
            inputs = [out.with_name(f"{out.stem}-input.npy")]
            np.save(inputs[0], data)
        arguments = [command, *self.credentials(client, file), "--round", name, *inputs, *flags]
        options |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        binary = options.pop("binary", self.binary)
        return Job(self.spawn(binary, *arguments, "--out", out, "--json", **options), out)

    def complete_round(self, name, length=3, file=None):
        """Has clients 1 and 2 sum a vector, and checks what they get."""
        data = np.arange(length)
        jobs = [self.start(client, "sum", name, data, file=file) for client in (1, 2)]
        assert all(np.array_equal(job.value(), 2 * data) for job in jobs)
        return jobs

    def token(self, client, server=1):
        return succeed("token", *self.credentials(client), "--server", f"server-{server}").strip()

    def declared(self, name, client=1, server=1):
        """The path of the round that `client` declares under `name`, once `server` has that."""
        http, route = self.http(client, server), f"/v1/names/{name_id(self.id, name)}/declarations"

        def own():
            notices = http.get(route).json().get("notices", ())
            return [notice["body"] for notice in notices if notice["sender"] == f"client-{client}"]

        return f"/v1/rounds/{uuid.UUID(bytes=base64.b64decode(eventually(own)[0])[4:])}"

    def http(self, client, server=1, url=None):
        headers = {"Authorization": f"Bearer {self.token(client, server)}"} if client else {}
        options = {"headers": headers, "trust_env": False, "verify": False, "timeout": 60}
        # A server that refuses a request before its body has come closes that connection.
        options["limits"] = httpx.Limits(max_keepalive_connections=0)
        return self.enter_context(httpx.Client(base_url=url or self.url(server), **options))


def new_round(http, clients=("client-1", "client-2"), status=201, **spec):
    """A round of bare shards, as curl would make it. Returns its path."""
    path = f"/v1/rounds/{uuid.uuid4()}"
    answer = http.put(path, json={"field": "m31", "clients": clients, "shard_length": 2} | spec)
    assert answer.status_code == status, answer.text
    return path


def assert_problem(answer, status, words=""):
    assert answer.status_code == status, answer.text
    assert answer.headers["content-type"] == "application/problem+json"
    assert answer.json()["status"] == status and words in answer.json()["detail"], answer.text
