"""A call that waits says for whom."""

import os
import pty
import re
import sys
import termios
import warnings

import numpy as np
import pytest

from support.cluster import BINARY, eventually

IN_PYTHON = """import sys, veilsum
veilsum.Client(sys.argv[2], sys.argv[4]).sum(1, round=sys.argv[6])"""


def test_the_command_and_python_name_the_missing_member(trio, name, caplog):
    job = trio.start(1, "sum", name, np.ones(2))
    with warnings.catch_warnings(action="error"):
        handle = trio.client(2).start_sum(np.ones(2), round=name)
        words = "waiting for client-3 to join (2 of 3 after "
        eventually(lambda: f"client-2, round '{name}': {words}" in caplog.text)
        assert any(words in line for line in job.process.stderr)
        last = trio.start(3, "sum", name, np.ones(2))
        handle.result()
    assert "warnings" not in job.summary() | last.summary()


def test_hundreds_of_names_are_cut_short(cluster_of):
    job = cluster_of(servers=1, clients=300).serve().start(1, "sum", "r", np.ones(2))
    line = next(line for line in job.process.stderr if "waiting for" in line)
    assert "client-20, client-21 and 279 more to join (1 of 300 after " in line


def on_screen(output):
    """The lines that a terminal shows for `output`, which may go back or erase within a line."""
    lines = []
    for written in output.split("\r\n"):
        line = ""
        for piece in written.split("\x1b[2K")[-1].split("\r"):
            piece = re.sub(r"\x1b\[[\d;]*m", "", piece)
            line = piece + line[len(piece) :]
        lines.append(line.rstrip())
    return lines


@pytest.mark.parametrize("caller", ["command", "python"])
def test_on_a_terminal_the_line_does_not_run_into_the_bar(trio, name, tmp_path, caller, request):
    (data := tmp_path / "in.json").write_text("[1]")
    program = [BINARY, "sum"] if caller == "command" else [sys.executable, "-c", IN_PYTHON]
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 200))
    arguments = [*program, *trio.credentials(1), "--round", name, data]
    process = trio.spawn(*arguments, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    request.addfinalizer(process.kill)
    os.close(terminal)
    output = b""
    # On a slow machine Python may not have drawn its bar by the first line, so this takes the next.
    while not (found := re.search(rb"1/3[^\n]*after \d+ s\)[^\n]*\n", output)):
        output += os.read(screen, 4096)
    os.close(screen)
    line = on_screen(output[: found.end()].decode())[-2]
    start = r"\S+Z +WARN" if caller == "command" else f"client-1, round '{name}':"
    assert re.fullmatch(rf"{start} waiting for client-2, client-3 to join \(.* s\)", line), line
