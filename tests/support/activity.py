"""Observers, listings of rounds, and the lines in which a call says whom it waits for."""

import json
import re
import subprocess

import numpy as np

from support.cluster import BINARY, run, succeed

OBSERVER = "observer"
#: Markup, an escape for a terminal, a change of direction, a new line and URL syntax.
HOSTILE = '<img src=x onerror="top.hit=1">\x1b[2J\u202e\n&wait=1#%'


def with_observer(cluster):
    """Adds an observer, whose key a test uses as if `OBSERVER` were a client's number."""
    entry = succeed("keygen", "--out", cluster.key(OBSERVER), "--name", "coordinator")
    cluster.file.write_text(f"{cluster.file.read_text()}\n{entry.replace('clients', 'observers')}")
    return cluster


def finish(cluster, name, clients, *flags, length=3):
    jobs = [cluster.start(c, "sum", name, np.ones(length, "f4"), *flags) for c in clients]
    return [job.summary() for job in jobs]


def listing(cluster, client, *flags, file=None):
    """What `rounds --json` prints. Its exit code must say whether that has alerts."""
    done = run("rounds", *cluster.credentials(client, file), "--json", *flags)
    assert done.returncode in (0, 3) and not done.stderr, done.stderr
    overview = json.loads(done.stdout)
    assert (done.returncode == 3) == bool(overview["alerts"])
    return overview


def statuses(round_):
    return [member["status"] for member in round_["members"]]


def watch(cluster, client, *flags):
    """Starts `veilsum watch`, and returns its process and its page's address."""
    command = [BINARY, "watch", *cluster.credentials(client), *flags]
    process = cluster.spawn(*command, stdout=subprocess.PIPE)
    return process, process.stdout.readline().strip()


def without_reminders(lines):
    """Drops the lines of a wait, which any call may log on a slow machine."""
    reminder = re.compile(r"waiting for .* \(\d+ of \d+ after \d+ s\)$")
    return (line for line in lines if not reminder.search(line))
