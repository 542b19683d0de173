"""The privacy budget. A call that times out at once is charged too, so few tests need a server."""

import contextlib
import json
import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import veilsum
from support.assassin import Assassin
from support.clients import Clients
from support.cluster import run, succeed
from support.history import entries, lines
from support.studies import dealt, patients
from veilsum.stats import Study

NOISE = {"dp_clip": 1.0, "dp_noise": 5.0}
FLAGS = ("--dp-clip", 1, "--dp-noise", 5)
RHO = 0.02


def enough_for(rounds):
    return veilsum.privacy(noise=5, rounds=rounds).epsilon


class Site:
    """The first of three members, with folders of its own."""

    def __init__(self, cluster):
        self.cluster, self.state = cluster, cluster.folder / "state"
        self.history = cluster.folder / "history"
        self.log = self.history / cluster.id / "client-1/log.jsonl"
        self.folders = ("--state-dir", self.state, "--history-dir", self.history)

    def client(self, budget=None, **settings):
        files = (self.cluster.file, self.cluster.key(1), self.state)
        return veilsum.Client(*files, **{"history_dir": self.history} | settings, dp_budget=budget)

    def call(self, round, budget=None, client=None, **options):
        """Returns if the budget lets the call go ahead."""
        with contextlib.suppress(veilsum.RoundTimeoutError):
            client = client or self.client(budget)
            client.sum(np.ones(4), round=round, timeout=0, **NOISE | options)

    def refusal(self, *arguments, **options):
        with pytest.raises(veilsum.SetupError) as caught:
            self.call(*arguments, **options)
        return str(caught.value)

    def command(self, *flags):
        return run("history", *self.cluster.credentials(1), *self.folders, *flags)

    def spent(self):
        return pytest.approx(json.loads(self.command("--spent", "--json").stdout)["rho"])


@pytest.fixture
def site(cluster_of):
    return Site(cluster_of(servers=1))


def test_the_planned_rounds_pass_and_one_more_does_not(site):
    assert site.spent() == 0
    for round in range(10):
        # The first rounds ran before there was a budget.
        site.call(round, enough_for(10) if round > 3 else None)
    assert f"epsilon from {enough_for(10):.6f} to {enough_for(11):.6f}" in site.refusal(
        "last", enough_for(10)
    )
    assert site.spent() == 10 * RHO
    assert f"epsilon  {enough_for(10):.6f}" in succeed("history", site.log, "--spent")
    assert entries(site.log)[-1]["event"]["end"]["outcome"] == "over_budget"


def test_a_name_is_charged_once_and_less_noise_pays_the_difference(site):
    for noise in (5, 5, 10):
        site.call("r", enough_for(1), dp_noise=noise)
    assert site.spent() == RHO
    assert "past the privacy budget" in site.refusal("r", enough_for(3), dp_noise=2.5)
    site.call("r", enough_for(4), dp_noise=2.5)
    assert site.spent() == 4 * RHO


def test_a_name_pays_again_if_its_journal_is_gone_since_the_noise_is_then_new(site):
    site.call("r", enough_for(1))
    shutil.rmtree(site.state / site.cluster.id)
    for _ in range(2):
        assert "past the privacy budget" in site.refusal("r", enough_for(1))


def test_a_killed_upload_is_paid_for_and_its_restart_and_fetch_are_free(site):
    cluster, budget = site.cluster.serve(), ("--dp-budget", enough_for(1), *site.folders)
    assassin, data = Assassin(cluster), np.ones(4)
    others = [cluster.start(client, "sum", "r", data, *FLAGS) for client in (2, 3)]

    def start(round="r", flags=FLAGS):
        return cluster.start(1, "sum", round, data, *flags, *budget, file=assassin.view)

    assassin.kill(lambda: start().process, "/shards/")
    assert site.spent() == RHO
    result = start().value()
    assert all(np.array_equal(job.value(), result) for job in others)
    assert (
        np.array_equal(site.client(0).fetch("r", like=data).value, result) and site.spent() == RHO
    )
    joins = assassin.joins
    assert "past the privacy budget" in start("next").failure()
    assert "without noise" in start("plain", ()).failure()
    assert assassin.joins == joins


def test_calls_made_at_once_cannot_overspend(site):
    budget = ("--dp-budget", enough_for(3), "--timeout", 0, *site.folders)
    jobs = [site.cluster.start(1, "sum", f"p{n}", np.ones(4), *FLAGS, *budget) for n in range(6)]

    def is_refused(round):
        try:
            return bool(site.call(round, enough_for(3)))
        except veilsum.SetupError:
            return True

    with ThreadPoolExecutor(12) as pool:
        refusals = sum(pool.map(is_refused, range(12)))
    assert refusals + sum("past the privacy" in job.failure() for job in jobs) == 15
    assert site.spent() == 3 * RHO


def test_an_argument_can_tighten_the_sites_budget_but_not_loosen_it(site, monkeypatch):
    tight = pickle.dumps(site.client(enough_for(1) / 2))
    monkeypatch.setenv("VEILSUM_DP_BUDGET", str(enough_for(1)))
    assert "past the" in site.refusal("a", client=pickle.loads(tight))
    site.call("a")
    for client in (site.client(), site.client(1000, dp_delta=0.5)):
        assert "at delta 1e-5" in site.refusal("b", client=client)
    flags = (*FLAGS, *site.folders, "--dp-budget", 1000)
    assert "past the" in site.cluster.start(1, "sum", "b", np.ones(4), *flags).failure()
    for variable, text in [("BUDGET", "8,5"), ("BUDGET", "-1"), ("DELTA", "1")]:
        monkeypatch.setenv(f"VEILSUM_DP_{variable}", text)
        assert f"VEILSUM_DP_{variable} must be" in site.refusal("b")


def edit_total(site):
    *before, last = lines(site.log)
    site.log.write_text("".join([*before, last.replace('"rho_spent":0.04', '"rho_spent":0.0')]))


def without_copies(damage):
    def both(site):
        damage(site)
        shutil.rmtree(site.state)
        site.log.with_name("rho-spent").unlink()

    return both


LOSSES = {
    "folder deleted": lambda site: shutil.rmtree(site.history),
    "emptied": lambda site: site.log.write_text(""),
    "rolled back": lambda site: site.log.write_text("".join(lines(site.log)[:2])),
    "log and state deleted": lambda site: (site.log.unlink(), shutil.rmtree(site.state)),
    "copy damaged": lambda site: site.log.with_name("rho-spent").write_text(""),
    "total edited": without_copies(edit_total),
    "end garbled": without_copies(lambda site: site.log.write_text(f"{lines(site.log)[0]}?\n")),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_lost_record_refuses_until_the_errors_advice_is_followed(site, loss):
    site.call("a", 100)
    site.call("b", 100)
    LOSSES[loss](site)
    for _ in range(2):
        message = site.refusal("c", 100)
    assert "is lost" in message and "is lost" in site.command("--spent").stderr
    [least] = re.findall(r"`veilsum history --restate-spent (\S+)`", message)
    assert float(least) == (0 if loss in ("total edited", "end garbled") else 2 * RHO)
    assert "known to have spent" in site.command("--restate-spent", float(least) - 0.01).stderr
    assert site.command("--restate-spent", least).returncode == 0
    site.call("c", 100)
    assert site.spent() == float(least) + RHO


def test_a_budget_needs_its_folders_and_counts_rounds_that_went_unlogged(site, tmp_path):
    (blocked := tmp_path / "a file").touch()
    assert "cannot keep count" in site.refusal("a", client=site.client(100, history_dir=blocked))
    site.call("a", client=site.client(history_dir=blocked))
    assert f"at least {RHO}" in site.refusal("b", 100)
    site.state, site.history = blocked, tmp_path / "other"
    with pytest.warns(veilsum.RoundWarning, match="cannot keep a journal"):
        assert "cannot keep count" in site.refusal("c", 100)


def test_the_variable_binds_a_study_and_leaves_the_demo_alone(monkeypatch):
    monkeypatch.setenv("VEILSUM_DP_BUDGET", "8")
    with Clients(3, servers=1) as three, pytest.raises(veilsum.SetupError, match="without noise"):
        Study(three.clients[0], "lung", timeout=5).describe(dealt(patients(90))[0])
    assert run("demo").returncode == 0
