"""PostgreSQL servers of a test's own, to freeze, promote and misconfigure."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from support.cluster import eventually, free_port

PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name))
#: PostgreSQL and PgBouncer refuse to run as root.
OWNER = {"user": "postgres", "group": "postgres"} if os.getuid() == 0 else {}


def psql(url, sql, **options):
    return subprocess.run(["psql", "-XwAtc", sql, url], capture_output=True, text=True, **options)


def ask(url, sql):
    done = psql(url, sql)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


class Database(contextlib.ExitStack):
    """Made anew, or as a standby of `primary`. pytest's own folders are closed to its owner."""

    def __init__(self, primary=None):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"postgres://veilsum@{self.address}/postgres"
        self._own(self.folder)
        if primary:
            self.run("pg_basebackup", "-R", "--no-sync", "--checkpoint=fast", "-d", primary.url)
        else:
            self.run("initdb", "--auth=trust", "--username=veilsum", "--no-sync", "--locale=C")

    def run(self, program, *arguments):
        command = [PROGRAMS / program, "-D", self.folder, *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd="/", **OWNER)

    def put(self, name, content):
        (path := self.folder / name).write_bytes(content)
        path.chmod(0o600)
        self._own(path)
        return path

    def start(self, *settings):
        command = [PROGRAMS / "postgres", "-D", self.folder, "-p", str(self.port)]
        command += ["-h", "127.0.0.1", "-k", self.folder, *(f"--{each}" for each in settings)]
        self.process = self.enter_context(subprocess.Popen(command, cwd="/", **OWNER))
        self.callback(self.process.send_signal, signal.SIGQUIT)
        ready = [PROGRAMS / "pg_isready", "-qh", "127.0.0.1", "-p", str(self.port)]
        eventually(lambda: subprocess.run(ready).returncode == 0)
        return self

    def set(self, name, value):
        ask(self.url, f"ALTER SYSTEM SET {name} = '{value}'")
        self.process.send_signal(signal.SIGHUP)

    @contextlib.contextmanager
    def frozen(self):
        """Its connections stay open and new ones are accepted, but nothing is answered."""
        self.process.send_signal(signal.SIGSTOP)
        listing = ["ps", "-o", "pid=", "--ppid", str(self.process.pid)]
        children = subprocess.check_output(listing).split()

        def tell_children(number):
            for child in children:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(child), number)

        tell_children(signal.SIGSTOP)
        try:
            yield
        finally:
            tell_children(signal.SIGCONT)
            self.process.send_signal(signal.SIGCONT)

    def _own(self, path):
        if OWNER:
            shutil.chown(path, **OWNER)
