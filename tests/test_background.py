"""Rounds that run while the caller does something else, and what shows of long ones."""

import asyncio
import concurrent.futures
import contextlib
import inspect
import os
import pty
import subprocess
import sys
import termios
import threading
import time

import numpy as np
import pytest
import torch

import veilsum
from support.cluster import eventually
from support.proxy import holding

pytestmark = pytest.mark.filterwarnings("error")


def test_a_handle_waits_for_the_others_and_then_has_the_result(pair, name):
    first = pair.clients[0].start_mean(np.ones(3), round=name, weight=1)
    with pytest.raises(concurrent.futures.TimeoutError):
        first.result(timeout=0.1)
    assert isinstance(first, veilsum.Handle) and not first.done()
    second = pair.clients[1].start_mean(np.full(3, 5.0), round=name, weight=3)
    assert first.result().value.tolist() == second.result().value.tolist() == [4, 4, 4]
    assert first.done() and not first.cancel() and first.result() is first.result()
    assert "weight" in inspect.signature(pair.clients[0].start_mean).parameters


def test_handles_can_be_awaited_while_the_loop_runs(pair, name):
    async def both():
        first = asyncio.ensure_future(pair.clients[0].start_sum([1, 2], round=name))
        await asyncio.sleep(0.1)
        return await asyncio.gather(first, pair.clients[1].start_sum([3, 4], round=name))

    assert [result.value for result in asyncio.run(both())] == [[4, 6]] * 2


def test_a_cancelled_round_writes_nothing_and_can_be_taken_up(pair, name):
    own = np.ones(3)
    handle = pair.clients[0].start_sum(own, round=name, inplace=True)
    assert handle.cancel() and handle.done() and own.tolist() == [1, 1, 1]
    with pytest.raises(concurrent.futures.CancelledError):
        handle.result()

    async def impatient():
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(handle := pair.clients[0].start_sum(own, round=name), 0.1)
        return handle.done()

    assert asyncio.run(impatient())
    assert pair.sum(own, own, round=name).tolist() == [2, 2, 2]


@pytest.mark.parametrize("own", [np.ones(3), np.ones(6)[::2], torch.ones(3).double()])
def test_a_change_after_the_start_is_never_sent(pair, name, own):
    handle = pair.clients[0].start_sum(own, round=name)
    own += 1
    other = pair.clients[1].start_sum(np.ones(3), round=name)
    with pytest.raises(veilsum.InputError, match="Pass a copy"):
        handle.result()
    assert pair.clients[0].sum(own - 1, round=name).value.tolist() == [2, 2, 2]
    assert other.result().value.tolist() == [2, 2, 2]


def test_bad_arguments_are_refused_at_once_and_later_trouble_comes_with_the_result(pair, name):
    with pytest.raises(veilsum.InputError, match="NaN"):
        pair.clients[0].start_sum(np.array([np.nan]), round=name)
    with pytest.raises(TypeError, match="weight"):
        pair.clients[0].start_sum(1.0, round=name, weight=1)
    with pytest.raises(veilsum.RoundTimeoutError):
        pair.clients[0].start_sum(1.0, round=name, timeout=0.2).result()

    calls = zip(pair.clients, (1000, 1), strict=True)
    heavy, light = (client.start_mean(1.0, round=f"{name}-2", weight=w) for client, w in calls)
    light.result()
    with pytest.warns(veilsum.RoundWarning, match="95%") as caught:
        heavy.result()
    assert caught[0].filename == __file__


def test_a_call_that_has_the_sum_is_not_cancelled_while_it_leaves_the_round(lone, name):
    is_leaving = threading.Event()
    # The notice is held for good, so the call waits for its answer for as long as it may.
    view = holding(lone.serve(), '"done"', until=is_leaving.set)
    handle = veilsum.Client(view, lone.key(1)).start_sum(1.0, round=name)
    assert lone.client(2).sum(2.0, round=name).value == 3
    assert is_leaving.wait(60)
    assert not handle.cancel() and handle.result().value == 3


def test_a_cancel_at_any_moment_leaves_the_result_or_a_round_to_take_up(pair, name):
    for pause in range(10):
        handles = pair.run(
            lambda client, n: client.start_sum(1.0, round=n), [f"{name}/{pause}"] * 2
        )
        time.sleep(pause / 100)
        if handles[0].cancel():
            handles[0] = pair.clients[0].start_sum(1.0, round=f"{name}/{pause}")
        assert [handle.result().value for handle in handles] == [2, 2]


def test_an_error_that_nobody_asks_for_is_logged(pair, name, caplog):
    pair.clients[0].start_sum(1.0, round=name, timeout=0.1)
    assert eventually(lambda: "nobody asked for its result" in caplog.text)


def python(trio, name, code, **options):
    opening = f"import veilsum; client = veilsum.Client('{trio.file}', '{trio.key(1)}')"
    return trio.spawn(sys.executable, "-c", f"{opening}; name = '{name}'\n{code}", **options)


def test_a_program_that_ends_leaves_its_round_quietly(trio, name):
    program = python(trio, name, "client.start_sum(1.0, round=name)", stderr=subprocess.PIPE)
    assert program.communicate(timeout=60) == (None, "") and program.returncode == 0


def test_a_forked_child_cannot_wait_and_ctrl_c_cancels(trio, name):
    code = """
import os, signal
handle = client.start_sum(1.0, round=name)
if not os.fork():
    try: handle.result()
    except veilsum.SetupError: os._exit(7)
status = os.waitstatus_to_exitcode(os.wait()[1])
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.3)
try: handle.result()
except KeyboardInterrupt: print(status, handle.done())
"""
    assert python(trio, name, code, stdout=subprocess.PIPE).communicate(timeout=60)[0] == "7 True\n"


def test_a_long_call_shows_progress_on_a_terminal_and_in_a_notebook_and_nowhere_else(trio, name):
    call = "try: client.sum(1.0, round=name, timeout=3)\nexcept veilsum.RoundTimeoutError: pass"
    kernel = (
        "import sys, types\nshell = types.SimpleNamespace(kernel=None, config={})\n"
        "sys.modules['IPython'] = types.SimpleNamespace(get_ipython=lambda: shell)\n"
    )
    screens = [pty.openpty() for _ in range(2)]
    for _, terminal in screens:
        termios.tcsetwinsize(terminal, (24, 200))
    python(trio, name, call, stderr=screens[0][1])
    python(trio, f"{name}-off", call, stderr=screens[1][1], env=os.environ | {"TQDM_DISABLE": "1"})
    piped = python(trio, f"{name}-piped", call, stderr=subprocess.PIPE)
    notebook = python(
        trio,
        f"{name}-notebook",
        kernel + call.replace("sum", "start_sum").replace("=3)", "=3).result()"),
        stderr=subprocess.PIPE,
    )
    shown = [b"", b""]
    for number, (screen, terminal) in enumerate(screens):
        os.close(terminal)
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as output:
            while data := output.read(4096):
                shown[number] += data
    assert f"client-1, round '{name}': waiting for clients to join".encode() in shown[0]
    assert b" 1/3 " in shown[0] and shown[0].endswith(b" \r")
    assert "waiting for clients to join" in notebook.communicate()[1]
    assert not shown[1] and not piped.communicate()[1]
