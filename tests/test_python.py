"""The Python package."""

import collections
import contextlib
import logging
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch

import veilsum
from support.activity import without_reminders
from support.cluster import WHEELS_COMMAND
from support.proxy import Proxy, never


@pytest.fixture(scope="module")
def federation():
    with veilsum.LocalFederation(clients=3, dead_links={0: [2], 1: [0]}) as federation:
        yield federation


def means(federation, name, values, **options):
    return federation.run(lambda client, value: client.mean(value, round=name, **options), values)


def test_a_model_with_batchnorm_needs_no_setting(federation, name):
    def trained(seed):
        torch.manual_seed(seed)
        model = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3), torch.nn.BatchNorm2d(8))
        for _ in range(20 + seed):
            model(300 * torch.randn(4, 3, 8, 8))
        return model

    models, weights = [trained(seed) for seed in range(3)], [1200, 35, 200_000]
    results = federation.run(
        lambda c, m, w: c.mean(m.state_dict(), round=name, weight=w), models, weights
    )
    result, states = results[0], [model.state_dict() for model in models]
    assert isinstance(result.value, collections.OrderedDict) and list(result.value) == list(
        states[0]
    )
    assert result.value["1.running_var"].max() > 1e4 and result.rounded == ["1.num_batches_tracked"]
    for key, value in result.value.items():
        exact = sum(
            state[key].double() * w for state, w in zip(states, weights, strict=True)
        ) / sum(weights)
        assert value.dtype == states[0][key].dtype and all(
            torch.equal(value, r.value[key]) for r in results
        )
        if value.is_floating_point():
            assert (value - exact).abs().max() <= result.max_error
            assert ((value - exact).abs() <= exact.abs() * 2**-24 + 1e-9).all()
        else:
            assert value == exact.round()
    models[0].load_state_dict(result.value)
    assert torch.equal(models[0][1].running_mean, result.value["1.running_mean"])


def test_awkward_torch_tensors(federation, name):
    def tensors(scale):
        grid = torch.arange(12.0).reshape(3, 4) * scale
        return {
            "bf16": grid.bfloat16(),
            "transposed": grid.T,
            "one strided": grid[:1, 1],
            "expanded": torch.tensor(1.0 * scale).expand(3),
            "parameter": torch.nn.Parameter(grid),
            "scalar": torch.tensor(7 * scale),
            "empty": torch.zeros(2, 0, dtype=torch.float16),
            "flags": grid > 0,
        }

    value = means(federation, name, [tensors(scale) for scale in (1, 2, 3)])[0].value
    torch.testing.assert_close(value, tensors(2), rtol=0, atol=0)
    assert not value["parameter"].requires_grad


@pytest.mark.parametrize(
    "make",
    [
        lambda k: np.arange(6, dtype=np.float32).reshape(2, 3).T[::2] * k,
        lambda k: np.array(k, np.int16),
        lambda k: np.float32(k),
        lambda k: [np.full(n, k) for n in range(12)],
        lambda k: (np.ones(2) * k, torch.ones(1) * k),
        lambda k: {"z": np.ones(1) * k, "loss": k / 2, "a": np.zeros((0, 2), "u1")},
        lambda k: [k / 2, 1.0],
    ],
)
def test_the_structure_order_and_types_come_back(federation, name, make):
    value = means(federation, name, [make(k) for k in (1, 2, 3)])[0].value
    assert repr(value) == repr(make(2))
    assert repr(federation.clients[1].fetch(name, like=make(0)).value) == repr(make(2))


def test_a_counter_is_replaced_and_not_added_to(federation, name):
    counts = [collections.Counter(cat=n, dog=2) for n in (1, 2, 3)]
    for result in federation.run(lambda client, count: client.sum(count, round=name), counts):
        assert result.value == collections.Counter(cat=6, dog=6)


def test_big_endian_input_and_a_writable_result(federation, name):
    value = means(federation, name, [np.array([1, 2], dtype) for dtype in (">f4", "<f4", ">f4")])[
        0
    ].value
    value += 1
    assert value.tolist() == [2, 3]


@pytest.mark.parametrize(("field", "bound", "limit"), [("m61", None, 2.0**20), ("m31", 8, 8.0)])
def test_two_to_sixteen_clients_at_the_limit(field, bound, limit):
    # Only format 1 has a limit with no bound.
    scheme = {"servers": 1} if bound else {"servers": 2, "colluding_servers": 1}
    with veilsum.LocalFederation(16, **scheme) as federation:
        for size in range(2, 17):
            cohort = [client.name for client in federation.clients[:size]]

            def add(client, cohort=cohort):
                options = {"round": len(cohort), "cohort": cohort, "field": field, "bound": bound}
                return client.name in cohort and client.sum(np.array([limit, -limit]), **options)

            assert federation.run(add)[0].value.tolist() == [size * limit, -size * limit]


def test_a_dropout_is_reported_and_a_latecomer_warned(federation, name):
    late, options = federation.clients[2], {"round": name, "min_clients": 2, "grace": 0.1}
    result = federation.run(lambda c: c is late or c.sum(np.ones(2), **options))[0]
    assert (result.contributors, result.dropped) == (["client-1", "client-2"], ["client-3"])
    with pytest.warns(veilsum.RoundWarning, match="client-3 was left out"):
        assert late.sum(np.ones(2), **options).value.tolist() == [2, 2]


def test_errors_are_typed(federation, name):
    client = federation.clients[0]
    for value, options, error in [
        (np.array([np.nan]), {}, veilsum.InputError),
        ({"nested": {"a": {1, 2}}}, {}, veilsum.InputError),
        (np.array(["a"]), {}, veilsum.InputError),
        (np.ones(1, np.longdouble), {}, veilsum.InputError),
        ([], {}, veilsum.InputError),
        (np.ones(1), {"field": "m7"}, veilsum.SetupError),
        (np.ones(1), {"cohort": "client-1,client-2"}, veilsum.SetupError),
        (np.ones(1), {"timeout": -1}, veilsum.SetupError),
        (np.ones(1), {"min_clients": -1}, veilsum.SetupError),
    ]:
        with pytest.raises(error):
            client.mean(value, round=name, **options)
    with pytest.raises(veilsum.SetupError, match=r"absent\.toml"):
        veilsum.Client("absent.toml", "absent.key")
    with pytest.raises(veilsum.RoundTimeoutError) as caught:
        client.mean(np.ones(1), round=name, timeout=3)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert copy.missing == ["client-2", "client-3"] and "server-3" in copy.silent
    assert means(federation, name, [np.ones(1)] * 3)[0].value == 1
    with pytest.raises(veilsum.AlreadyJoinedError):
        client.mean(np.ones(1), round=name)


def test_one_clients_error_ends_a_local_run(federation, name):
    with pytest.raises(veilsum.InputError):
        means(federation, name, [np.ones(1), np.ones(1), np.array([np.inf])], timeout=10_000)


def test_ctrl_c_leaves_a_waiting_round(federation, name):
    # A job started in the background inherits an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The timer's thread can run only if the round has released the GIL.
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        federation.clients[0].sum(np.ones(1), round=name, timeout=10_000)


def test_the_wheels_command_serves_takes_part_fails_and_stops(cluster_of):
    cluster = cluster_of(clients=2, servers=1, binary=WHEELS_COMMAND).serve("--drain", 0.1)
    cluster.complete_round("r")
    assert "no such round" in cluster.start(1, "fetch", "other").failure()
    waiting = cluster.start(1, "sum", "alone", np.ones(1))
    cluster.declared("alone")
    waiting.process.send_signal(signal.SIGINT)
    assert waiting.process.wait(60) == -signal.SIGINT
    cluster.processes[1].terminate()
    assert cluster.processes[1].wait(60) == 0


def test_the_command_does_not_load_numpy():
    script = "import sys, veilsum.__main__; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_the_classes_load_on_first_use_and_are_there_for_every_kind_of_import():
    script = """
import sys, veilsum.__main__
assert "veilsum._client" not in sys.modules and set(veilsum.__all__) <= set(dir(veilsum))
from veilsum import *
print(Client.__name__, Result.__name__, LocalFederation.__name__, hasattr(veilsum, "Clint"))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["Client", "Result", "LocalFederation", "False"]


def test_python_a_forked_child_and_the_command_line_share_a_round(cluster, name):
    clients = [cluster.client(1), pickle.loads(pickle.dumps(cluster.client(2)))]
    with pytest.raises(veilsum.RoundError, match="no such round"):
        clients[1].fetch(name)
    fork = multiprocessing.get_context("fork")
    child = fork.Process(target=lambda: clients[1].mean(np.float32([2, 0]), round=name, weight=1))
    child.start()
    job = cluster.start(3, "mean", name, np.float32([4, 8]), "--weight", 2)
    result = clients[0].mean(np.float32([6, 0]), round=name, weight=1)
    child.join()
    assert result.value.tolist() == job.value().tolist() == [4, 4] and child.exitcode == 0


def test_a_fork_while_other_threads_take_every_core_leaves_the_child_its_rounds(cluster, name):
    client, stop, large = cluster.client(1), threading.Event(), np.ones(4_000_000)
    large[-1] = np.nan

    def keep_busy():
        while not stop.is_set():
            with contextlib.suppress(veilsum.InputError):
                client.sum(large, round="never sent")

    def take_part(number):
        total = client.sum(np.ones(100_000), round=f"{name}/{number}", cohort=pair).value
        sys.exit(int(total[0] != 3))

    pair, fork = ["client-1", "client-2"], multiprocessing.get_context("fork")
    threads = [threading.Thread(target=keep_busy) for _ in range(3 * min(os.cpu_count(), 8))]
    children = [fork.Process(target=take_part, args=(n,), daemon=True) for n in range(4)]
    try:
        for worker in threads + children:
            worker.start()
            time.sleep(0.1)
    finally:
        stop.set()
    for number, child in enumerate(children):
        own = np.full(100_000, 2.0)
        cluster.client(2).sum(own, round=f"{name}/{number}", cohort=pair, timeout=60)
        child.join()
        assert child.exitcode == 0


def test_a_dead_server_is_in_the_result_and_in_the_log(federation, name, caplog):
    caplog.set_level(logging.WARNING, "veilsum")
    results = means(federation, name, [np.ones(1)] * 3, timeout=None)
    assert [result.silent for result in results] == [["server-3"], ["server-1"], []]
    told = sorted(message.split(" (")[0] for message in without_reminders(caplog.messages))
    assert told == [
        f"client-1, round '{name}': server-3 does not answer",
        f"client-2, round '{name}': server-1 does not answer",
    ]
    assert {record[:2] for record in caplog.record_tuples} == {("veilsum", logging.WARNING)}


def test_so_is_one_that_takes_calls_and_never_answers(cluster, name, caplog):
    caplog.set_level(logging.WARNING, "veilsum")
    with Proxy(cluster.ports[2], lambda *_: never()) as url:
        jobs = [cluster.start(client, "sum", name, np.ones(1)) for client in (2, 3)]
        result = cluster.client(1, cluster.view(via={2: url})).sum(np.ones(1), round=name)
    assert result.silent == ["server-2"] and "finished without server-2 (silent)" in caplog.text
    assert all("silent" not in job.summary() for job in jobs)
