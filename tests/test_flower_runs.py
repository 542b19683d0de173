"""Whole Flower runs: nodes that come late or restart, timeouts, and rounds that fail."""

import re
import time

import pytest
from flwr.app import Error, Message, RecordDict
from flwr.serverapp.strategy import FedAvg, Result

import veilsum
from support.cluster import ROOT
from support.flower import NODES, START, Nodes, error_of, model, weights
from veilsum.flower import start

MANUAL = (ROOT / "docs/reference/flower.md").read_text()


@pytest.fixture(scope="module")
def federation():
    with veilsum.LocalFederation(len(NODES), servers=1) as federation:
        yield federation


def after(rounds):
    """The model after so many rounds in which all nodes took part."""
    return pytest.approx(36 / 14 + (START - 36 / 14) / 2**rounds, rel=1e-5)


class Late(Nodes):
    """Node 3 is missing from the server's first look after each of the exchanges in `away`."""

    away, exchanges, looks = (), 0, 0

    def get_node_ids(self):
        self.looks += 1
        return [1, 2] if self.exchanges in self.away and self.looks == 1 else list(NODES)

    def send_and_receive(self, messages, timeout):
        self.exchanges, self.looks = self.exchanges + 1, 0
        return super().send_and_receive(messages, timeout)


@pytest.mark.parametrize("away", [(0,), (3,)], ids=["at the start", "before an evaluation"])
def test_the_manuals_call_loses_no_round_to_a_late_node(federation, away):
    [call] = re.findall(r"(?m)^result = start\(FedAvg\(\).*", MANUAL)
    grid = Late(federation, timeout=10)
    grid.away = away
    scope = {"start": start, "FedAvg": FedAvg, "grid": grid, "arrays": model()}
    exec(call, scope)
    assert not grid.errors and weights(scope["result"]) == after(3)
    assert list(scope["result"].evaluate_metrics_clientapp) == [1, 2, 3]


def test_a_node_that_never_connects_is_an_error_before_any_trains(federation):
    grid = Nodes(federation)
    grid.absent = {3}
    with pytest.raises(veilsum.RoundTimeoutError, match="only 2 of 3 nodes"):
        start(FedAvg(), grid, model(), nodes=3, timeout=1)
    assert not grid.trained


def test_a_node_that_leaves_for_good_does_not_cost_the_model_so_far(federation, caplog):
    def leave(number, _):
        if number == 1:
            grid.absent, grid.options["timeout"] = {3}, 1

    grid, strategy = Nodes(federation), FedAvg(fraction_evaluate=0)
    result = start(strategy, grid, model(), nodes=3, num_rounds=2, timeout=1, evaluate_fn=leave)
    assert weights(result) == after(1) and caplog.text.count("only 2 of 3 nodes") == 1
    assert "1 of 2 train rounds failed" in caplog.text


@pytest.mark.parametrize("nodes", [0, True, "3", 2.5])
def test_nodes_is_a_count(federation, nodes):
    with pytest.raises(veilsum.SetupError, match="nodes takes"):
        start(FedAvg(), Nodes(federation), model(), nodes=nodes)


@pytest.mark.parametrize(
    ("server", "mod", "least", "most"),
    [
        ({"timeout": 7200}, {}, 7000, 7200),
        ({"timeout": 7200}, {"timeout": 90}, 90, 90),
        ({"timeout": float("inf")}, {}, 1e8, 1e9),
        ({"timeout": 1e20}, {}, 1e8, 1e9),
        ({}, {}, 600, 600),
        ({"timeout": None}, {}, 600, 600),
    ],
)
def test_a_node_with_no_timeout_of_its_own_takes_the_one_given_to_start(
    federation, monkeypatch, server, mod, least, most
):
    def mean(client, value, **options):
        used.append(options.get("timeout", usual.__kwdefaults__["timeout"]))
        return usual(client, value, **options)

    used, usual, grid = [], veilsum.Client.mean, Nodes(federation)
    monkeypatch.setattr(veilsum.Client, "mean", mean)
    grid.options = mod
    assert weights(start(FedAvg(), grid, model(), num_rounds=1, **server)) == after(1)
    assert len(used) == 6 and all(least <= timeout <= most for timeout in used)


def test_a_node_whose_training_used_up_the_timeout_still_gives_its_peers_a_second(federation):
    def slow(message, context, app):
        time.sleep(1)
        return app(message, context)

    grid = Nodes(federation, inner=slow)
    grid.options, grid.absent = {}, {3}
    error = error_of(grid, timeout=1)
    assert "RoundTimeoutError" in error and "nodes=" in error


def crash(message, context, app):
    raise ZeroDivisionError("patient 4711")


def test_a_run_in_which_every_round_fails_raises_with_the_cause(federation):
    error = error_of(Nodes(federation, inner=crash))
    assert "3 of 3 nodes: veilsum withheld this reply after ZeroDivisionError" in error
    assert "4711" not in error


def test_the_error_quotes_no_reason_that_the_mod_has_not_written(federation):
    grid = Nodes(federation, is_secure=False)
    grid.app = lambda message, _: Message(Error(2, "patient 4711"), reply_to=message)
    error = error_of(grid)
    assert "Flower's error 2" in error and "4711" not in error


def test_a_run_with_no_replies_raises(federation):
    grid = Nodes(federation)
    grid.answer = lambda client, message: None
    assert "3 of 3 nodes: no reply" in error_of(grid)


def test_a_run_that_only_evaluates_is_judged_by_its_evaluations(federation):
    strategy = FedAvg(fraction_train=0)
    assert start(strategy, Nodes(federation), model(), num_rounds=1).evaluate_metrics_clientapp
    with pytest.raises(veilsum.RoundError, match="no evaluate round succeeded"):
        start(strategy, Nodes(federation, inner=crash), model(), num_rounds=1)
    assert not start(FedAvg(), Nodes(federation), model(), num_rounds=0).arrays


@pytest.mark.parametrize(("failing", "working"), [("train", "evaluate"), ("evaluate", "train")])
def test_only_training_decides_whether_a_run_that_trains_has_failed(
    federation, caplog, failing, working
):
    def inner(message, context, app):
        is_working = message.metadata.message_type == working
        return app(message, context) if is_working else crash(message, context, app)

    grid = Nodes(federation, inner=inner)
    if failing == "train":
        with pytest.raises(veilsum.RoundError, match="no train round succeeded"):
            start(FedAvg(), grid, model(), num_rounds=1)
    else:
        assert weights(start(FedAvg(), grid, model(), num_rounds=1)) == after(1)
        assert "1 of 1 evaluate rounds failed" in caplog.text


def test_a_strategy_that_pushes_and_pulls_is_judged_too(federation, caplog):
    class Own(FedAvg):
        def start(self, grid, arrays, train_config, **_):
            messages = self.configure_train(1, arrays, train_config, grid)
            ids = [each for message in messages for each in grid.push_messages([message])]
            replies = grid.pull_messages(ids)
            return Result(self.aggregate_train(1, replies)[0])

    class Queued(Nodes):
        queue = ()

        def push_messages(self, messages):
            self.queue = (*self.queue, *messages)
            return [str(len(self.queue))]

        def pull_messages(self, message_ids):
            return self.send_and_receive(self.queue, None)

    assert weights(start(Own(), Queued(federation), model())) == after(1)
    assert "rounds failed" not in caplog.text
    with pytest.raises(veilsum.RoundError, match=r"3 of 3 nodes: .*ZeroDivisionError"):
        start(Own(), Queued(federation, inner=crash), model())


def with_folders(federation, parent, **options):
    grid = Nodes(federation, **options)
    for node, context in grid.contexts.items():
        context.node_config["veilsum-state-dir"] = str(parent / str(node))
    return grid


def bare_start(grid):
    return FedAvg(fraction_evaluate=0).start(grid, model(), 1)


def test_the_node_config_names_the_state_folder(federation, tmp_path, monkeypatch):
    monkeypatch.setenv("VEILSUM_STATE_DIR", str(tmp_path / "unused"))
    start(FedAvg(), with_folders(federation, tmp_path), model(), num_rounds=1)
    assert {path.name for path in tmp_path.iterdir()} == {"1", "2", "3"}
    assert len(list((tmp_path / "1").glob("*.claims"))) == 1


@pytest.mark.parametrize("folder", ["", 7])
def test_a_state_folder_that_is_no_path_is_refused_before_training(federation, caplog, folder):
    grid = Nodes(federation)
    for context in grid.contexts.values():
        context.node_config["veilsum-state-dir"] = folder
    assert "SetupError" in error_of(grid) and not grid.trained
    assert "set veilsum-state-dir" in caplog.text


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_restarted_node_keeps_its_count_of_bare_starts(federation, tmp_path, is_shared):
    grid = Nodes(federation, timeout=10)
    if not is_shared:
        grid = with_folders(federation, tmp_path, timeout=10)
    for _ in range(3):
        result = bare_start(grid)
        assert not grid.errors and weights(result) == after(1)
        grid.contexts[3].state = RecordDict()


@pytest.mark.parametrize("fault", ["damaged", "unwritable"])
def test_the_context_stands_in_for_a_count_that_cannot_be_kept(federation, tmp_path, caplog, fault):
    grid = with_folders(federation, tmp_path, timeout=10)
    bare_start(grid)
    [file] = (tmp_path / "3").glob("*/flower/*")
    if fault == "damaged":
        file.write_text("[1, 2")
    else:
        file.with_suffix(".new").mkdir()
    for _ in range(2):
        result = bare_start(grid)
        assert not grid.errors and weights(result) == after(1)
    assert str(file) in caplog.text


@pytest.mark.parametrize("switch", ["FLWR_TELEMETRY_ENABLED=0", "FLWR_DISABLE_UPDATE_CHECK=1"])
def test_the_manual_gives_switches_that_flower_reads(switch):
    from flwr.supercore import telemetry, update_check

    name = switch.partition("=")[0]
    assert switch in MANUAL and (hasattr(telemetry, name) or hasattr(update_check, name))
