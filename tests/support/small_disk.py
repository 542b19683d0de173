"""A disk small enough to fill, for one server on SQLite."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

from .cluster import eventually

#: SQLite resolves the links in a path, so it can open the database only inside the namespace.
ASK = """
import sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
for row in db.execute(sys.argv[2]).fetchall():
    print(*row, sep="|")
db.close()
"""


class SmallDisk:
    """A volume in a mount namespace of its own, which outlives the servers that use it."""

    def __init__(self, cluster, mebibytes=24):
        self.cluster, self.folder = cluster, cluster.folder / "disk"
        self.folder.mkdir()
        mount = f"mount -t tmpfs -o size={mebibytes}m none {self.folder}"
        mount += f" && touch {self.folder}/ready"
        holder = cluster.spawn(
            "unshare", "--map-root-user", "--mount", "sh", "-c", f"{mount} && exec sleep 600"
        )
        self.outside = Path(f"/proc/{holder.pid}/root{self.folder}")
        self.enter = ["nsenter", "--target", holder.pid, "--user", "--mount"]
        self.enter += ["--preserve-credentials"]
        eventually((self.outside / "ready").exists)

    def serve(self, binary, *flags):
        if self.cluster.processes:
            self.cluster.kill(1)
        self.cluster.binary, database = binary, f"--database=sqlite://{self.folder}/server.db"
        self.cluster.launch(1, database, *flags, prefix=self.enter)
        eventually(lambda: self.cluster.http(None).get("/healthz").is_success)

    def ask(self, sql):
        """Runs one statement on the server's database, and gives its rows as psql would."""
        command = [*self.enter, sys.executable, "-c", ASK, self.folder / "server.db", sql]
        return subprocess.check_output(list(map(str, command)), text=True).strip()

    def fill_up(self, leaving=0):
        with contextlib.suppress(OSError), (self.outside / "ballast").open("wb", 0) as file:
            while True:
                file.write(bytes(4096))
        if leaving:
            ballast = self.outside / "ballast"
            os.truncate(ballast, ballast.stat().st_size - leaving)
