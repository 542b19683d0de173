"""`same`, `since` and `max_norm` between real clients, and beside the specification's client."""

import copy
import json
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import torch

import veilsum
from support.cluster import FORMAT_1, Cluster, eventually, name_id
from support.page_client import PageClient
from support.page_mean import WeightedMean

SITES = (1, 2, 3, 4, 5)
#: A call that waited for either of these would outlast the test's own limit.
PATIENT = {"grace": 900, "timeout": 1800}


@pytest.fixture(scope="module")
def five(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("five"), clients=5, servers=3) as cluster:
        yield cluster.serve()


def at_each(sites, call):
    """Each site's result, or its error."""

    def attempt(site):
        try:
            return call(site)
        except veilsum.VeilsumError as error:
            return error

    with ThreadPoolExecutor(len(sites)) as pool:
        return list(pool.map(attempt, sites))


def network(seed=0):
    torch.manual_seed(seed)
    layers = [torch.nn.Linear(40, 32), torch.nn.BatchNorm1d(32), torch.nn.Linear(32, 1)]
    layers[0].requires_grad_(False)
    return torch.nn.Sequential(*layers)


def trained(start, site, stretch=1):
    model, inputs = network(), torch.randn(64, 40, generator=torch.Generator().manual_seed(site))
    model.load_state_dict(start)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.05)
    for _ in range(3):
        optimiser.zero_grad()
        (model(inputs) - inputs[:, :1]).square().mean().backward()
        optimiser.step()
    return {
        name: start[name] + (x - start[name]) * stretch for name, x in model.state_dict().items()
    }


def distance(a, b):
    floats = (name for name in a if a[name].is_floating_point())
    return float(
        sum((a[name].double() - b[name].double()).square().sum() for name in floats) ** 0.5
    )


def plain_mean(models):
    return {
        name: sum(s * x[name].double() for s, x in models.items()) / sum(models)
        for name in models[1]
    }


@pytest.fixture
def diverged():
    """A start, and five sites' models of which the last has an update 1,000 times too large."""
    start = copy.deepcopy(network().state_dict())
    return start, {site: trained(start, site, 1000 if site == 5 else 1) for site in SITES}


def test_four_sites_finish_without_a_fifth_whose_update_diverged(five, name, diverged, caplog):
    start, models = diverged
    options = {"round": name, "since": start, "max_norm": 5, "min_clients": 4} | PATIENT
    *results, error = at_each(SITES, lambda s: five.client(s).mean(models[s], weight=s, **options))
    assert isinstance(error, veilsum.InputError) and "has declined the round" in str(error)
    norm = f"{distance(models.pop(5), start):.3e}".replace("e+0", "e")
    assert norm in str(error) and norm not in caplog.text
    assert 'client-5 has declined the round ("its update is over max_norm")' in caplog.text

    plain = plain_mean(models)
    for site, result in enumerate(results, 1):
        assert result.dropped == ["client-5"] and result.weight_share == site / 10
        assert all(
            (result.value[n] - plain[n]).abs().max() <= result.max_error < 1e-6
            for n in plain
            if "batches" not in n
        )
        assert result.update_norm == pytest.approx(distance(models[site], start))
        assert result.mean_norm == pytest.approx(
            distance(plain, start | {"1.num_batches_tracked": plain["1.num_batches_tracked"]}),
            rel=1e-4,
        )
        for frozen in ("0.weight", "0.bias"):
            assert result.value[frozen].numpy().tobytes() == start[frozen].numpy().tobytes()

    reader = five.client(5)
    fetched = reader.fetch(name, like=start, since=start).value
    assert all(torch.equal(fetched[n], results[0].value[n]) for n in start)
    with pytest.raises(veilsum.InputError, match="give fetch the model that its clients began"):
        reader.fetch(name)
    with pytest.raises(veilsum.InputError, match="since differs from the round's"):
        reader.fetch(name, like=start, since=network(1).state_dict())


def test_with_no_dropouts_all_are_told_and_come_again_under_the_same_name(five, name, diverged):
    start, models = diverged
    options = {"round": name, "since": start, "max_norm": 5} | PATIENT
    errors = at_each(SITES, lambda s: five.client(s).mean(models[s], weight=s, **options))
    for error in errors[:4]:
        assert isinstance(error, veilsum.DeclinedError) and "client-5" in str(error)
        assert error.declined == {"client-5": "its update is over max_norm"}

    def again(site):
        return five.client(site).mean(models[site], weight=site, clip=site == 5, **options)

    results = at_each(SITES, again)
    assert [result.clipped > 0 for result in results] == [False] * 4 + [True]
    scale = 5 / distance(models[5], start)
    models[5] = {n: start[n] + (x - start[n]).double() * scale for n, x in models[5].items()}
    assert torch.allclose(
        results[0].value["2.weight"].double(), plain_mean(models)["2.weight"], atol=1e-6
    )


def test_a_site_with_another_starting_model_is_named_before_anything_is_uploaded(
    five, name, caplog
):
    starts = {site: copy.deepcopy(network(site // 5).state_dict()) for site in SITES}
    models = {site: trained(start, site) for site, start in starts.items()}

    def call(site):
        return five.client(site).mean(models[site], round=name, since=starts[site], **PATIENT)

    with ThreadPoolExecutor(4) as pool:
        others = [pool.submit(call, site) for site in SITES[:4]]
        with pytest.raises(veilsum.RoundError, match=r"starting model \(since\) is not the same"):
            call(5)
        eventually(lambda: "client-5 declared another spec: the starting model" in caplog.text)
        for site in (1, 5):
            assert (
                five.http(site).get(f"{five.declared(name, site)}/report").json()["received"] == []
            )
        starts[5], models[5] = starts[1], trained(starts[1], 5)
        assert len(call(5).contributors) == 5 and all(other.result() for other in others)


def test_a_small_start_is_hidden_from_the_servers_and_still_compared(trio, name):
    def call(site):
        start = np.float32([1, 2 + (site == 3)])
        return trio.client(site).mean(start + 1, round=name, since=start)

    assert all("began from different models" in str(e) for e in at_each((1, 2, 3), call))
    assert trio.http(1).get(trio.declared(name)).json()["details"]["since"] is True


def test_a_weight_of_1e9_warns_its_owner_and_the_others(trio, name):
    jobs = [
        trio.start(c, "mean", name, np.float32([c]), "--weight", w)
        for c, w in [(1, 1e9), (2, 1200), (3, 800)]
    ]
    summaries = [job.summary() for job in jobs]
    assert "the result shows its input" in summaries[0]["warnings"][0]
    assert all("lost in rounding" in summary["warnings"][0] for summary in summaries[1:])
    assert summaries[1]["weight_share"] == pytest.approx(1200 / (1e9 + 2000))


@pytest.mark.parametrize("length", [40, 3000], ids=["masked hash", "hash in the spec"])
def test_the_client_from_the_specification_takes_part_with_every_option(
    trio, name, tmp_path, length
):
    rng, config = np.random.default_rng(0), {"r": 8, "scale": 0.5, "on": True, "to": ["q", None]}
    (tmp_path / "config.json").write_text(json.dumps(config, indent=2))
    start = {n: rng.normal(size=length).astype("f4") for n in ("frozen", "w")}
    models = {
        c: start | {"w": start["w"] + rng.normal(0, 0.01, length).astype("f4")} for c in (1, 2, 3)
    }
    labels = {"classes_": np.int8([0, 3]), "names": ["âge", "bmi"]}
    options = {
        "since": start,
        "max_norm": 2,
        "same": list(labels),
        "same_file": tmp_path / "config.json",
    }
    own = WeightedMean(
        {n: ("float32", x.tolist()) for n, x in models[2].items()},
        2,
        3,
        since={n: x.tolist() for n, x in start.items()},
        max_norm=2,
        same={"classes_": {"classes_": [0, 3]}, "names": {"names": labels["names"]}},
        same_files={"config.json": config},
        name=name_id(trio.id, name),
    )

    def mean(site):
        value = models[site] | labels
        return trio.client(site).mean(value, round=name, weight=site, timeout=60, **options)

    with ThreadPoolExecutor(2) as pool:
        results = pool.map(mean, (1, 3))
        total, sums, _ = PageClient(trio.file, trio.key(2), "client-2", 3).weighted_sums(name, own)
    expected = [
        float(Fraction(float(x)) + s / total) for x, s in zip(start["w"], sums["w"], strict=True)
    ]
    assert not any(sums["frozen"])
    assert np.allclose(
        expected, sum(c * models[c]["w"].astype("f8") for c in models) / 6, atol=3e-7
    )
    assert all(np.array_equal(result.value["w"], np.float32(expected)) for result in results)


@pytest.mark.parametrize("max_norm", [1, None], ids=["with the check", "without it"])
def test_a_member_that_skips_its_own_check_and_lies_about_its_range(trio, name, max_norm):
    """Its false range is large enough for its values, so only the norm can give it away."""
    start = np.zeros(4096, "f4")
    options = {"round": name, "weight": 1, "since": start, "max_norm": max_norm}
    own = WeightedMean(
        {"arr_0": ("float32", [5.0] * 4096)},
        1,
        3,
        since={"arr_0": [0.0] * 4096},
        max_norm=max_norm,
        name=name_id(trio.id, name),
    )

    def call(site):
        if site == 3:
            cheat = PageClient(trio.file, trio.key(3), "client-3", 3)
            return cheat.weighted_sums(name, own, forge=lambda maximum: 1000 * maximum)
        return trio.client(site).mean(start + np.float32(0.001), **options)

    outcomes = at_each((1, 2, 3), call)[:2] + at_each(
        [1], lambda _: trio.client(1).fetch(name, since=start)
    )
    for outcome in outcomes:
        if max_norm:
            assert "broke that limit or lied about its range" in str(outcome)
            assert "do not send the same inputs again without the suspect" in str(outcome)
        else:
            assert outcome.mean_norm > 100


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_norm": 1, "dp_clip": 1, "dp_noise": 1}, "takes no max_norm"),
        ({"max_norm": 0}, "max_norm must be a number between"),
        ({"max_norm": float("nan")}, "max_norm must be a number between"),
        ({"since": {"v": np.zeros(2, "f4")}}, 'since has no tensor "w"'),
        ({"since": {"w": np.zeros(2)}}, r"float64 of shape \[2\] in since but float32"),
        ({"since": {"w": np.float32([0, np.inf])}}, "NaN or infinity in since"),
        ({"same": "x"}, "in same matches nothing"),
        ({"same": "w"}, "no tensor to add up"),
        ({"same_file": "missing.json"}, "missing.json"),
    ],
)
def test_options_that_cannot_work_are_refused(trio, name, options, words):
    with pytest.raises(veilsum.VeilsumError, match=words):
        trio.client(1).mean({"w": np.ones(2, "f4")}, round=name, timeout=20, **options)


def test_format_1_refuses_the_new_options_and_posts_no_notice(cluster_of):
    cluster = cluster_of(flags=FORMAT_1).serve(only=[1])
    client, value = cluster.client(1), {"w": np.ones(2), "classes_": np.arange(2)}
    for options in [{"same": "classes_"}, {"since": {"w": np.zeros(2)}}, {"max_norm": 9}]:
        with pytest.raises(veilsum.SetupError, match="needs format 2"):
            client.mean(value, round="r", **options)
    with pytest.raises(veilsum.SetupError, match="needs format 2"):
        client.decline("r")
    with pytest.raises(veilsum.InputError):
        client.sum(np.array([np.nan]), round="r")
    assert cluster.http(1).get(f"/v1/names/{name_id(cluster.id, 'r')}/absences").json()["next"] == 0
