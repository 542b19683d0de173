"""Sites that each have a folder, a key and a federation file of their own."""

import json
import subprocess

import numpy as np

from .cluster import BINARY, Cluster, Job, eventually, free_port, run, succeed


class Site:
    def __init__(self, consortium, name):
        self.consortium, self.name = consortium, name
        self.folder = consortium.folder / name
        self.folder.mkdir(exist_ok=True)
        self.file = self.folder / "federation.toml"
        self.make_key(name)

    def make_key(self, stem):
        self.key, self.entry = self.folder / f"{stem}.key", self.folder / f"{stem}.entry"
        self.entry.write_text(succeed("keygen", "--out", self.key, "--name", self.name))

    @property
    def credentials(self):
        return ["--federation", self.file, "--key", self.key, "--state-dir", self.folder / "state"]

    def attempt(self, *arguments):
        return run("federation", *arguments, *self.credentials, stdin=subprocess.DEVNULL)

    def do(self, *arguments):
        done = self.attempt(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def refusal(self, *arguments):
        done = self.attempt(*arguments)
        assert done.returncode == 1 and "panicked" not in done.stderr, done.stdout + done.stderr
        return done.stderr

    def propose(self, *arguments):
        """Returns the fingerprint of the proposal."""
        return self.do(*arguments).split()[-1]

    def pending(self):
        return json.loads(self.do("pending", "--json"))

    def join(self, fingerprint, url=None):
        url = url or self.consortium.url(1)
        flags = ["--fingerprint", fingerprint, "--key", self.key, "--out", self.file]
        return run("federation", "join", url, *flags)

    def start(self, command, name, value=None, *flags):
        """Starts a call, whose input is a short vector of `value`."""
        inputs = [] if value is None else [self.folder / f"input-{value}.npy"]
        if inputs:
            np.save(inputs[0], np.full(3, value))
        arguments = [command, *self.credentials, "--round", name, *inputs, *flags]
        return self.consortium.launch_call(arguments)


class Consortium(Cluster):
    """A federation that `federation new` has made. Its own file is the servers'."""

    def __init__(self, folder, names, servers=1, flags=(), observer=None):
        super().__init__(folder / "unused", servers=servers)
        self.folder, self.file = folder, folder / "federation.toml"
        self.ports = {server: free_port() for server in range(1, servers + 1)}
        self.sites = [Site(self, name) for name in names]
        self.observer = observer and Site(self, observer)
        flags = [*flags, *(("--observer", self.observer.entry) if observer else ())]
        urls = [flag for server in self.ports for flag in ("--server", self.url(server))]
        entries = [site.entry for site in self.sites]
        self.shown = succeed("federation", "new", *entries, *urls, *flags, "--out", self.file)
        self.id = self.file.read_text().split('id = "')[1].split('"')[0]

    def begin(self, *flags):
        self.serve(*flags)
        for site in filter(None, [*self.sites, self.observer]):
            done = site.join(self.fingerprint())
            assert done.returncode == 0, done.stderr
        return self.sites

    def fingerprint(self, server=1, url=None):
        return self._web.get(f"{url or self.url(server)}/healthz").json()["federation_file"]

    def launch_call(self, arguments):
        out = self.folder / f"out-{next(self._serial)}.npy"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return Job(self.spawn(BINARY, *arguments, "--out", out, "--json", **pipes), out)

    def token(self, site, server=1):
        return succeed("token", *site.credentials[:4], "--server", f"server-{server}").strip()

    def await_joins(self, site, name, count):
        """Waits until `count` clients have joined the round, as `site` sees it."""

        def has_them():
            done = run("status", *site.credentials[:4], "--round", name, "--json")
            return done.returncode == 0 and len(json.loads(done.stdout)["joined"]) >= count

        eventually(has_them)


def approve(fingerprint, *sites):
    for site in sites:
        site.do("approve", "--fingerprint", fingerprint)


def summed(sites, name, *flags):
    """Has every site add 1, and checks that all get the number of sites."""
    jobs = [site.start("sum", name, 1, *flags) for site in sites]
    assert [job.value()[0] for job in jobs] == [len(sites)] * len(sites)
