"""Sites that are processes: those that are killed, and those of several ranks."""

import datetime
import logging
import os
import signal
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import veilsum
from support.assassin import Assassin
from support.cluster import eventually
from support.sites import (
    WEIGHTS,
    Network,
    batch,
    bits,
    diloco,
    distance,
    ending,
    in_threads,
    plain_run,
    processes,
    train,
    with_dropouts,
)
from veilsum.torch import Averager

pytestmark = pytest.mark.filterwarnings("ignore:.*was left out:veilsum.RoundWarning")


@pytest.fixture(scope="module")
def start():
    with processes("torch", "torch._dynamo", "veilsum.torch") as start:
        yield start


def site(files, folder, number, steps, dies=None, awaits=None, **options):
    """The manual's loop. It waits for the files that `awaits` has for a step, before it trains."""
    torch.set_num_threads(1)
    logging.basicConfig(filename=folder / f"{number}.log", level="INFO", force=True)
    client, checkpoint = veilsum.Client(*files, folder / "state"), folder / f"{number}.pt"
    averager = Averager(client, model := Network(), run="run", outer=diloco, **options)
    if checkpoint.exists():
        averager.load_state_dict(torch.load(checkpoint))
    for step in averager.steps(steps):
        (folder / f"{number}-trains-{step}").touch()
        for file in (awaits or {}).get(step, ()):
            eventually((folder / file).exists)
        train(model)
        if dies == ("training", step):
            os.kill(os.getpid(), signal.SIGKILL)
        averager.step(weight=WEIGHTS[number - 1], metrics={"number": number})
        if dies == ("saving", step):
            os.kill(os.getpid(), signal.SIGKILL)
        torch.save(averager.state_dict(), checkpoint.with_suffix(".new"))
        checkpoint.with_suffix(".new").replace(checkpoint)
    torch.save(model.state_dict(), folder / f"{number}.model")


def assert_one_model(folder):
    first, *others = (bits(torch.load(folder / f"{number}.model")) for number in (1, 2, 3))
    assert others == [first, first] and first != bits(Network().state_dict())


def lines(folder, number):
    """The latest line of the log for each step."""
    told = [line for line in (folder / f"{number}.log").read_text().splitlines() if "took" in line]
    return dict(line.split(" step ")[1].split(": ") for line in told)


def trained_for(folder, number):
    return sorted(int(file.name.split("-")[-1]) for file in folder.glob(f"{number}-trains-*"))


def test_one_site_is_killed_twice_and_one_falls_two_steps_behind(cluster_of, start, tmp_path):
    cluster = with_dropouts(cluster_of)

    def begin(number, **plan):
        files = (cluster.file, cluster.key(number))
        return start(site, files, tmp_path, number, 6, min_clients=2, grace=3, **plan)

    def together(step):
        return [f"{number}-trains-{step}" for number in (1, 2, 3)]

    in_time = {0: together(0), 3: together(3), 4: together(4), 5: together(5)}
    steady = begin(1, awaits=in_time)
    late = begin(3, awaits=in_time | {1: ["1-trains-3"]})
    assert ending(begin(2, awaits=in_time, dies=("training", 1))) == -9
    assert ending(begin(2, awaits=in_time, dies=("saving", 3))) == -9
    assert [ending(each) for each in (begin(2, awaits=in_time), steady, late)] == [0, 0, 0]

    assert_one_model(tmp_path)
    assert trained_for(tmp_path, 3) == [0, 1, 3, 4, 5]
    told = lines(tmp_path, 1)
    for step, missed in [("1", 1), ("2", 2)]:
        assert f"client-2 took part; client-3 has missed {missed} in a row" in told[step]
    assert all("client-1, client-2, client-3 took part; update" in told[step] for step in "0345")


class Started:
    """A process as `Assassin` expects it."""

    def __init__(self, process):
        self.kill, self.wait = process.kill, lambda: ending(process)


def test_a_site_that_every_step_needs_is_killed_at_each_point(cluster_of, start, tmp_path):
    cluster = cluster_of(servers=1).serve()
    assassin = Assassin(cluster)

    def begin(number, **plan):
        files = (assassin.view if number == 1 else cluster.file, cluster.key(number))
        return start(site, files, tmp_path, number, 5, **plan)

    others = [begin(2), begin(3)]
    # It has no checkpoint yet, so nothing but its state folder tells this from a used name.
    assert ending(begin(1, dies=("saving", 0))) == -9
    for step, request in enumerate(['"kind":"join"', "/shards/", "/aggregates"], 1):
        is_at_step = (tmp_path / f"1-trains-{step}").exists
        assassin.kill(lambda: Started(begin(1)), request, when=is_at_step)
    assert [ending(each) for each in (begin(1), *others)] == [0, 0, 0]

    assert_one_model(tmp_path)
    assert assassin.uploads and all(len(bodies) == 1 for bodies in assassin.uploads.values())
    assert "going on with the update that it had begun" in (tmp_path / "1.log").read_text()
    assert list((tmp_path / "state").rglob("*.pt*")) == []


@pytest.mark.parametrize("has_only_claimed", [False, True])
def test_step_sends_the_kept_update_and_a_second_copy_leaves_it_alone(
    cluster_of, start, tmp_path, has_only_claimed
):
    cluster = cluster_of(servers=1).serve()
    assassin = Assassin(cluster)

    def begin(number):
        files = (assassin.view if number == 1 else cluster.file, cluster.key(number))
        return start(site, files, tmp_path, number, 1)

    def step(number):
        client = veilsum.Client(cluster.file, cluster.key(number), tmp_path / "state")
        averager = Averager(client, model := Network(), run="run", outer=diloco)
        train(model)
        averager.step(1, {"number": number})
        torch.save(model.state_dict(), tmp_path / f"{number}.model")

    assassin.kill(lambda: Started(begin(1)), '"kind":"join"')
    [journal] = filter(Path.is_file, (tmp_path / "state" / cluster.id).iterdir())
    before, others = journal.read_bytes(), [begin(2), begin(3)]
    assassin.kill(lambda: Started(begin(1)), "/shards/")
    if has_only_claimed:
        # So it is left by a kill between its claim of the input and the write of its journal.
        journal.write_bytes(before)
    kept = {file: file.read_bytes() for file in (tmp_path / "state").rglob("0.pt")}
    with pytest.raises(veilsum.RoundError, match="another copy"):
        step(2)
    assert len(kept) == 3 and all(file.read_bytes() == kept[file] for file in kept)
    step(1)
    assert list(map(ending, others)) == [0, 0]
    assert_one_model(tmp_path)


GROUP_TIMEOUT = 5


def rank(files, folder, number):
    """One of two ranks of the first site. Both train on the batch that `plain_run` gives it."""
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 2)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", store=store, rank=number, world_size=2)
    group = dist.new_group(timeout=datetime.timedelta(seconds=GROUP_TIMEOUT))
    client = veilsum.Client(*files, folder / "state") if number == 0 else None
    # The imports that this needs could take longer than the group's timeout.
    diloco(Network().parameters())
    model = torch.nn.parallel.DistributedDataParallel(Network(), process_group=group)

    def averager(**options):
        return Averager(client, model, **{"run": "run", "outer": diloco} | options)

    with pytest.raises(veilsum.SetupError, match="not an option"):
        averager(wrong=1)
    with pytest.raises(veilsum.RoundTimeoutError) as caught:
        averager(run="alone", timeout=2).step()
    assert sorted(caught.value.missing) == ["client-2", "client-3"]

    state = None
    for steps in (1, 3):
        latest = averager()
        # Only the first rank has a state to load.
        if state:
            latest.load_state_dict(state)
        for step in latest.steps(steps):
            train(model, 10 * step)
            (folder / "waits").touch()
            result = latest.step(weight=WEIGHTS[0], metrics={"rank": number})
        torch.save((result.value, model.module.state_dict()), folder / f"rank-{number}.pt")
        model.module.mix.bias.data += number
        state = None if number else latest.state_dict()
    if number:
        with pytest.raises(veilsum.SetupError, match="only the first rank"):
            latest.state_dict()

    # The ranks' clocks and batch sizes differ.
    assert len(list(latest.timed([batch(0)[: number + 1]], seconds=500 * number))) == 1
    assert latest.step().total_weight == 3 + 2

    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    with pytest.raises(veilsum.SetupError, match="uses FSDP"):
        Averager(client, fully_shard(Network(), mesh=init_device_mesh("cpu", (2,))), run="sharded")
    dist.destroy_process_group()


def test_two_ranks_under_ddp_are_one_site(cluster_of, start, tmp_path):
    cluster = cluster_of(servers=1).serve()
    ranks = [start(rank, (cluster.file, cluster.key(1)), tmp_path, number) for number in (0, 1)]

    def take_part(site):
        averager = Averager(
            cluster.client(site + 1), m := Network(), run="run", outer=diloco, timeout=90
        )
        eventually((tmp_path / "waits").exists)
        time.sleep(GROUP_TIMEOUT + 2)
        for step in averager.steps(3):
            train(m, 10 * step + site)
            averager.step(weight=WEIGHTS[site], metrics={"rank": 0})
        state = bits(m.state_dict())
        averager.step(weight=1)
        return state

    theirs, _ = in_threads(lambda: take_part(1), lambda: take_part(2))
    assert [ending(each) for each in ranks] == [0, 0]
    for number in (0, 1):
        metrics, state = torch.load(tmp_path / f"rank-{number}.pt")
        assert metrics == {"rank": 0} and bits(state) == theirs
    assert distance(state, plain_run(3, diloco)) < 1e-6
