"""Client commands under SIGTERM and SIGINT, also as a container's first process."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support.activity import without_reminders
from support.cluster import BINARY, ROOT, eventually

FIRST_PROCESS = ["unshare", "--map-root-user", "--pid", "--kill-child"]
#: Tests that run in the background inherit an ignored SIGINT.
HEEDING = ["env", "--default-signal=INT"]


def start_sum(trio, name, data, folder, *prefix, command=(BINARY,)):
    arguments = ["sum", *trio.credentials(1), "--round", name, data, "--out", folder / "sum.npy"]
    return trio.spawn(*prefix, *command, *arguments, stderr=subprocess.PIPE)


def only_child(process):
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    return int(eventually(children.read_text))


@pytest.mark.parametrize(
    ("command", "number"),
    [
        ([BINARY], signal.SIGTERM),
        ([BINARY], signal.SIGINT),
        ([sys.executable, "-m", "veilsum"], signal.SIGINT),
    ],
    ids=["SIGTERM", "SIGINT", "from Python"],
)
def test_a_containers_first_process_leaves_a_round(trio, name, tmp_path, command, number):
    np.save(data := tmp_path / "in.npy", np.ones(1))
    holder = start_sum(trio, name, data, tmp_path, *HEEDING, *FIRST_PROCESS, command=command)
    trio.declared(name)
    os.kill(only_child(holder), number)
    assert holder.wait(20) == 128 + number and not any(without_reminders(holder.stderr))
    assert list(tmp_path.iterdir()) == [data]


def test_so_does_one_that_is_blocked_in_a_read(trio, name, tmp_path):
    os.mkfifo(pipe := tmp_path / "in.npy")
    holder = start_sum(trio, name, pipe, tmp_path, *FIRST_PROCESS)
    with pipe.open("wb"):
        os.kill(only_child(holder), signal.SIGTERM)
        assert holder.wait(20) == 143


def test_a_background_job_still_ignores_sigint_and_dies_of_sigterm(trio, name, tmp_path):
    np.save(data := tmp_path / "in.npy", np.ones(1))
    process = start_sum(trio, name, data, tmp_path, "env", "--ignore-signal=INT")
    trio.declared(name)
    process.send_signal(signal.SIGINT)
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.5)
    process.terminate()
    assert process.wait(20) == -signal.SIGTERM


def test_an_output_that_is_being_written_is_finished_first(trio, name, tmp_path):
    shim = tmp_path / "slow_sync.so"
    source = ROOT / "tests/support/slow_sync.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, source], check=True)
    data, flags = np.arange(3), ("--cohort", "client-1,client-2")
    environment = os.environ | {"LD_PRELOAD": str(shim)}
    stopped = trio.start(1, "sum", name, data, *flags, env=environment)
    assert trio.start(2, "sum", name, data, *flags).summary()
    assert stopped.process.wait(60) == -signal.SIGTERM
    assert np.load(stopped.out).tolist() == [0, 2, 4] and not list(trio.folder.glob(".veilsum*"))
