"""Sites that are behind, slow or diverged, or whose step was cut short."""

import time

import pytest
import torch

import veilsum
from support.cluster import eventually
from support.sites import Network, batch, bits, diloco, in_threads, train, with_dropouts
from veilsum.torch import Averager

pytestmark = pytest.mark.filterwarnings("ignore:.*was left out:veilsum.RoundWarning")


def averagers(cluster, **options):
    options = {"run": "run", "outer": diloco, "min_clients": 2, "timeout": 60} | options
    return [(Averager(cluster.client(n), m := Network(), **options), m) for n in (1, 2, 3)]


def loop(averager, model, steps, weight=1):
    def work():
        for _ in averager.steps(steps):
            train(model)
            result = averager.step(weight=weight, metrics={"one": 1})
        return result

    return work


def test_a_site_that_cannot_catch_up_is_told_to_load_another_members_state(cluster_of):
    cluster = with_dropouts(cluster_of, "--retention", "6s")
    *sites, (behind, _) = averagers(cluster, grace=0)
    in_threads(*(loop(*each, 1) for each in sites))
    advice = "load another member's `state_dict"
    new = Averager(cluster.client(3), model := Network(1), run="run", outer=diloco, min_clients=2)
    with pytest.raises(veilsum.VeilsumError, match=advice):
        next(new.steps(2))

    def has_expired():
        with pytest.raises(veilsum.VeilsumError) as caught:
            cluster.client(1).fetch("run/0")
        return "expired" in str(caught.value)

    eventually(has_expired)
    with pytest.raises(veilsum.RoundError, match=f"step 0 of run 'run' has expired.*{advice}"):
        next(behind.steps(2))
    new.load_state_dict(sites[0][0].state_dict())
    assert in_threads(loop(*sites[0], 2), loop(new, model, 2))[1].contributed
    assert bits(model.state_dict()) == bits(sites[0][1].state_dict())


def test_a_site_that_began_late_and_missed_again_waits_to_begin_with_the_others(cluster_of):
    *sites, (late, model) = averagers(with_dropouts(cluster_of), grace=0)
    steps = late.steps(6)

    def others_reach(step):
        in_threads(*(loop(*each, step) for each in sites))

    for step in (0, 1):
        assert next(steps) == step
        others_reach(step + 1)
        # This long is how long it will wait for them.
        time.sleep(5 * step)
        assert not late.step(weight=1, metrics={"one": 1}).contributed
    assert in_threads(lambda: next(steps), lambda: time.sleep(1) or others_reach(3))[0] == 3
    assert bits(model.state_dict()) == bits(sites[0][1].state_dict())

    others_reach(4)
    late.step(weight=1, metrics={"one": 1})
    assert next(steps) == 4
    others_reach(5)
    late.step(weight=1, metrics={"one": 1})
    # The others do not come this time, so they may need it.
    assert next(steps) == 5


def test_a_slow_site_that_trains_for_a_time_stops_when_the_others_are_there(cluster_of):
    *sites, (slow, model) = averagers(with_dropouts(cluster_of), grace=8)

    def train_slowly():
        batches = 0
        for _ in slow.timed([batch(0)], seconds=500, size=lambda _: 1):
            batches += bool(train(model))
            time.sleep(0.1)
        return batches, slow.step(metrics={"one": 1})

    *_, (batches, result) = in_threads(*(loop(*each, 1, 50) for each in sites), train_slowly)
    assert result.contributed and result.total_weight == 2 * 50 + batches and batches > 1


@pytest.mark.parametrize("change", [100, float("nan")])
def test_a_site_that_diverges_can_skip_the_step(cluster_of, change):
    *sites, (diverged, model) = averagers(with_dropouts(cluster_of), grace=500, max_norm=5)

    def diverge():
        model.mix.bias.data += change
        with pytest.raises(veilsum.InputError):
            diverged.step(weight=1, metrics={"one": 1})
        return diverged.skip("diverged")

    results = in_threads(*(loop(*each, 1) for each in sites), diverge)
    assert [(each.dropped, each.value) for each in results] == [(["client-3"], {"one": 1})] * 3
    assert bits(model.state_dict()) == bits(sites[0][1].state_dict())


def frozen(seed):
    model = Network()
    model.mix.bias.requires_grad_(False).add_(seed)
    return model


@pytest.mark.parametrize(
    ("theirs", "own", "words"),
    [
        ({}, {"max_norm": 0.1}, "larger mean than this site's max_norm"),
        ({}, {"cohort": ["client-1", "client-3"]}, "outside this site's cohort"),
        ({}, {"dp_clip": 1, "dp_noise": 1}, "differential privacy"),
        ({}, {"outer": None}, "names of the labels"),
        ({}, {"outer": lambda p: torch.optim.SGD(p, lr=0.1)}, "outer optimiser"),
        ({"labels": {"a": 1}}, {"labels": {"a": 2}}, "label:a"),
        ({"trainable_only": True}, {"model": frozen(1)}, "frozen parameters"),
    ],
)
def test_a_site_that_catches_up_holds_the_step_to_its_own_options(three, name, theirs, own, words):
    usual = {"run": name, "outer": diloco, "min_clients": 2, "grace": 0} | theirs
    sites = [(Averager(each, m := frozen(0), **usual), m) for each in three.clients[:2]]
    in_threads(*(loop(*each, 1) for each in sites))
    options = {"model": frozen(0)} | usual | own
    before = bits(options["model"].state_dict())
    with pytest.raises(veilsum.VeilsumError, match=words):
        Averager(three.clients[2], **options).catch_up()
    assert bits(options["model"].state_dict()) == before
    # For a site that needs all three, a step of two has not ended.
    assert Averager(three.clients[2], frozen(0), **usual | {"min_clients": 3}).catch_up() == 0
    assert Averager(three.clients[2], frozen(0), **usual | {"max_norm": 5}).catch_up() == 1


def test_a_step_that_timed_out_can_be_taken_again(trio, name):
    sites = averagers(trio, run=name, min_clients=None, timeout=4)
    averager, model = sites[0]
    train(model)
    with pytest.raises(veilsum.RoundTimeoutError):
        averager.step()

    def patiently(averager):
        while True:
            try:
                return averager.step().contributors
            except veilsum.RoundTimeoutError:
                continue

    assert len(in_threads(*(lambda a=a: patiently(a) for a, _ in sites))[0]) == 3
    assert (
        bits(model.state_dict()) == bits(sites[1][1].state_dict()) != bits(Network().state_dict())
    )


def test_a_run_goes_on_with_a_warning_if_its_record_cannot_be_written(trio, name, tmp_path):
    (tmp_path / trio.id).mkdir()
    (tmp_path / trio.id / "runs").touch()
    clients = [veilsum.Client(trio.file, trio.key(n), tmp_path) for n in (1, 2, 3)]
    sites = [(Averager(client, model := Network(), run=name), model) for client in clients]
    with pytest.warns(veilsum.RoundWarning, match="cannot write to"):
        assert in_threads(*(loop(*each, 1) for each in sites))[0].contributed


def test_ctrl_c_leaves_the_kept_update(three, name, tmp_path, monkeypatch):
    """The journal may be tied to the update just after the call has been left."""

    def interrupt(*_):
        raise KeyboardInterrupt

    files = (three.folder / "federation.toml", three.folder / "keys/client-1.key", tmp_path)
    monkeypatch.setattr("veilsum._progress.Bar.show", lambda _, stage: stage and interrupt())
    with pytest.raises(KeyboardInterrupt):
        Averager(veilsum.Client(*files), Network(), run=name).step()
    [kept] = tmp_path.rglob("0.pt")
    assert kept.stat().st_mode & 0o077 == 0


def test_without_dropouts_all_go_on_from_their_checkpoints_after_one_has_diverged(trio, name):
    def take_part(averager, model, change):
        model.mix.bias.data += change
        with pytest.raises(veilsum.InputError if change else veilsum.DeclinedError):
            averager.step()
        with pytest.raises(veilsum.SetupError, match="none can skip"):
            averager.skip()

    options = {"run": name, "min_clients": None, "max_norm": 5}
    sites = zip(averagers(trio, **options), [0, 0, 100], strict=True)
    in_threads(*(lambda s=s, c=c: take_part(*s, c) for s, c in sites))
    assert in_threads(*(loop(*each, 1) for each in averagers(trio, **options)))[2].contributed
