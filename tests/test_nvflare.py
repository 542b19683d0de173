"""The NVFlare filter, at sites that run NVFlare's client runner with the manual's policy."""

import copy
import functools
import logging
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from nvflare.apis.dxo import DataKind, MetaKey, from_shareable
from nvflare.apis.filter import Filter
from nvflare.apis.fl_constant import ReturnCode
from nvflare.apis.shareable import ReservedHeaderKey, Shareable
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.filters.exclude_vars import ExcludeVars

import veilsum
from support.cluster import eventually
from support.nvflare_sites import Sites, manual, result, task
from veilsum.nvflare import SecureMean

START = {"w": np.linspace(1, 2, 300, dtype="f4")}
STEPS = (10, 30, 60)
#: The mean of 1, 2 and 3 with those weights.
MEAN = 2.5
WITHHELD, REFUSED = ReturnCode.TASK_RESULT_FILTER_ERROR, ReturnCode.TASK_DATA_FILTER_ERROR
SECRET = "patient 4711"


@pytest.fixture
def sites_with(tmp_path, three):
    return functools.partial(Sites, tmp_path, three)


@pytest.fixture
def sites(sites_with):
    return sites_with()


def trained(scale=1, **options):
    """Site n has moved every weight by n times `scale`, and reports a loss of n."""
    return [
        result({"w": START["w"] + scale * n}, steps, {"loss": n}, **options)
        for n, steps in enumerate(STEPS, 1)
    ]


def the_same(replies):
    """The DXO that all these replies hold."""
    assert [reply.get_return_code() for reply in replies] == [ReturnCode.OK] * len(replies)
    assert len({repr(reply["DXO"]) for reply in replies}) == 1
    return from_shareable(replies[0])


def assert_moved_by(replies, step):
    np.testing.assert_allclose(the_same(replies).data["w"], START["w"] + step, rtol=1e-6)


def assert_bare(reply, code):
    assert list(reply) == [ReservedHeaderKey.HEADERS] and reply.get_return_code() == code
    assert SECRET.encode() not in pickle.dumps(reply)


@pytest.mark.parametrize("kind", [DataKind.WEIGHTS, DataKind.WEIGHT_DIFF])
@pytest.mark.parametrize("policy", [{}, {"since": False}, {"max_norm": 100}])
def test_the_server_gets_the_weighted_mean_and_nothing_else(sites_with, kind, policy):
    answers = trained(kind=kind, note=SECRET)
    for answer in answers:
        answer["beside"] = answer["DXO"]["meta"][MetaKey.INITIAL_METRICS]["worst"] = SECRET
        answer.set_header("note", SECRET)
        answer.add_cookie("note", SECRET)
    replies = sites_with(policy=policy).run(task(START, 4), answers)
    assert_moved_by(replies, MEAN)
    dxo, loss = the_same(replies), {"loss": pytest.approx(MEAN)}
    assert dxo.meta == {MetaKey.NUM_STEPS_CURRENT_ROUND: 1, MetaKey.INITIAL_METRICS: loss}
    assert dxo.data_kind == kind and replies[0].get_header(AppConstants.CURRENT_ROUND) == 4
    assert SECRET.encode() not in pickle.dumps(replies)


def test_tensors_keep_their_types_and_frozen_layers_their_bits(sites):
    start = {"frozen": torch.randn(2000) * torch.logspace(-9, 0, 2000), "half": torch.zeros(4)}
    start |= {"count": torch.tensor(0.0), "array": np.zeros(2), "number": 0.0}

    def train(n, data):
        # In place, as a script does that is handed the task's own tensors.
        model = from_shareable(data).data
        model["array"] += n
        half = torch.full((4,), n, dtype=torch.bfloat16)
        changed = {"half": half, "count": torch.tensor(4 * n), "number": float(n)}
        return result(model | changed, torch.tensor(STEPS[n - 1]), torch.tensor(float(n)))

    dxo = the_same(sites.run(task(start), [functools.partial(train, n) for n in (1, 2, 3)]))
    assert torch.equal(dxo.data["frozen"], start["frozen"])
    assert dxo.data["half"].dtype == torch.bfloat16
    assert dxo.data["half"].tolist() == pytest.approx([MEAN] * 4, rel=2**-7)
    assert dxo.data["count"].dtype == torch.int64 and dxo.data["count"] == 10
    others = [*dxo.data["array"], dxo.data["number"], dxo.meta[MetaKey.INITIAL_METRICS]]
    assert others == pytest.approx([MEAN] * 4)


def test_means_are_dequantised_though_the_federation_file_does_not_ask(sites):
    """Halfway between two neighbouring floats, an exact mean would always round the same way."""
    answers = [
        result({"w": np.full(200, value, "f2")}, steps, kind=DataKind.WEIGHT_DIFF)
        for value, steps in [(1030, 1), (1031, 1), (7, 0)]
    ]
    assert set(the_same(sites.run(task(START), answers)).data["w"]) == {1030, 1031}


def test_a_first_task_may_have_no_weights(sites):
    assert_moved_by(sites.run(task({}), trained()), MEAN)


def test_each_evaluation_gives_the_mean_and_one_nan_spoils_one_metric(sites):
    for shift in (0, 10):
        answers = [
            result(
                {"auc": auc, "loss": shift + n, "by class": np.array([n, 0])},
                kind=DataKind.METRICS,
            )
            for n, auc in enumerate([0.5, np.nan, 0.7])
        ]
        data = task({"w": START["w"] + shift}, number=None)
        metrics = the_same(sites.run(data, answers, "validate")).data
        assert np.isnan(metrics["auc"]) and metrics["loss"] == pytest.approx(shift + 1)
        assert metrics["by class"] == pytest.approx([1, 0])


UNKNOWN = {
    "no DXO": (Shareable({"rows": SECRET}), "not a DXO"),
    "statistics": (result({"rows": SECRET}, kind=DataKind.STATISTICS), "not a DXO"),
    "collection": (result({"a": result(START)}, kind=DataKind.COLLECTION), "not a DXO"),
    "text": (result(START | {"note": SECRET}), "include a str"),
    "nested": (result({"layer": START | {"note": SECRET}}), "include a dict"),
    "array of text": (result({"w": np.array([SECRET])}), "include a ndarray"),
    "masked": (result({"w": np.ma.masked_less(START["w"], 1.5)}), "include a MaskedArray"),
    "empty": (result({}), "no parameters"),
    "no numbers": (result({"worst": SECRET}, kind=DataKind.METRICS), "no metric"),
    "text as weight": (result(START, SECRET), "is no weight"),
    "negative weight": (result(START, -1), "is no weight"),
    "SCAFFOLD": (result(START, scaffold_c_diff=START), "SCAFFOLD"),
    "quantised": (result(START, PROCESSED_ALGORITHM="float16"), "has encoded it"),
    "NaN": (result({SECRET: np.array([np.nan])}), "InputError"),
}


@pytest.mark.parametrize("case", UNKNOWN)
def test_a_result_without_a_mean_is_withheld(sites, caplog, case):
    answer, cause = UNKNOWN[case]
    assert_bare(sites[0].run(task(START), answer), WITHHELD)
    assert cause in caplog.text and SECRET not in caplog.text


def test_another_librarys_error_is_not_quoted(sites, caplog, capsys):
    class Unreadable(dict):
        def __bool__(self):
            raise KeyError(SECRET)

    assert_bare(sites[0].run(task(START), result(Unreadable(START))), WITHHELD)
    assert "KeyError" in caplog.text and SECRET not in caplog.text + capsys.readouterr().err


@pytest.mark.parametrize("code", [ReturnCode.EMPTY_RESULT, SECRET])
def test_an_error_leaves_as_a_bare_code_and_the_others_do_not_wait(sites, caplog, code):
    answer = trained(note=SECRET)[0]
    answer.set_return_code(code)
    answer.set_header(ReservedHeaderKey.ERROR, SECRET)
    first, *others = sites.run(task(START), [answer, *trained()[1:]])
    assert_bare(first, ReturnCode.EXECUTION_EXCEPTION if code == SECRET else code)
    for reply in others:
        assert_bare(reply, WITHHELD)
    assert "its NVFlare task failed" in caplog.text


def test_tasks_without_a_mean_are_refused_before_they_run(sites, caplog):
    asking = task(START, submit_model_name="best")
    for name, data in [("submit_model", task(START)), ("train", asking), ("stats", Shareable())]:
        assert_bare(sites[0].run(data, trained()[0], name), REFUSED)
        assert not sites[0].trainer.has_run
    assert "own model" in caplog.text and "brings no model" in caplog.text


@pytest.mark.parametrize(
    "text, cause",
    [
        (None, "cannot read"),
        ("key = 1", "not a JSON object"),
        ('{"federation": "federation.toml"}', 'a path under "key"'),
        ('{"exclude": "w"}', "takes only federation"),
        ('{"federation": "federation.toml", "key": "lost.key"}', "lost.key"),
    ],
)
def test_wrong_settings_stop_a_task_before_training(sites, caplog, text, cause):
    file = sites[0].local / "veilsum.json"
    file.unlink() if text is None else file.write_text(text)
    assert_bare(sites[0].run(task(START), trained()[0]), REFUSED)
    assert cause in caplog.text and not sites[0].trainer.has_run


def test_a_filter_that_has_not_seen_the_task_withholds_the_result(sites_with, caplog):
    site = sites_with(policy=None, filters=lambda: [SecureMean()])[0]
    site.runner.task_data_filters.clear()
    assert_bare(site.run(task(START), trained()[0]), WITHHELD)
    assert "task_data_filters" in caplog.text


def test_a_limit_on_the_result_filter_alone_is_not_ignored(sites_with, caplog):
    site = sites_with(policy=None, filters=lambda: [SecureMean()])[0]
    site.runner.task_result_filters["train/out"] = [SecureMean(max_norm=1)]
    assert_bare(site.run(task(START), trained()[0]), WITHHELD)
    assert "the same arguments" in caplog.text


def test_the_policy_and_the_job_together_take_one_mean(sites_with):
    both = sites_with(filters=lambda: [ExcludeVars(["other"]), SecureMean()])
    both[2] = sites_with(job=both.job, policy=None, filters=lambda: [SecureMean()])[2]
    for reply in both.run(task(START), trained()):
        assert_moved_by([reply], MEAN)


def test_only_the_mean_itself_passes_the_second_filter(sites_with):
    class Swap(Filter):
        def process(self, shareable, fl_ctx):
            return trained(note=SECRET)[0]

    for reply in sites_with(filters=lambda: [Swap(), SecureMean()]).run(task(START), trained()):
        assert_bare(reply, WITHHELD)


def test_a_job_cannot_change_the_policys_arguments(sites_with, caplog):
    site = sites_with(filters=lambda: [SecureMean(max_norm=1)])[0]
    assert_bare(site.run(task(START), trained()[0]), REFUSED)
    assert "this site's policy has since=True, max_norm=None" in caplog.text


@pytest.mark.parametrize("policy", [{}, {"max_norm": 1000}])
def test_a_task_that_comes_again_gets_the_first_mean(sites_with, policy):
    first = sites_with(policy=policy)
    replies = first.run(task(START), trained())
    restarted = sites_with(job=first.job, policy=policy)
    assert_moved_by([*replies, restarted[0].run(task(START), trained(7)[0])], MEAN)
    assert_moved_by([*replies, *restarted.run(task(START), trained(7))], MEAN)


@pytest.mark.parametrize("kind", [DataKind.WEIGHTS, DataKind.WEIGHT_DIFF])
def test_another_model_under_a_used_round_number_gets_no_mean(sites, kind):
    assert_moved_by(sites.run(task(START), trained(kind=kind)), MEAN)
    for reply in sites.run(task({"w": -START["w"]}), trained(7, kind=kind)):
        assert_bare(reply, WITHHELD)


def test_jobs_workflows_tasks_and_rounds_have_their_own_means(sites, sites_with):
    assert_moved_by(sites.run(task(START), trained()), MEAN)
    assert_moved_by(sites.run(task(START, 1), trained(2)), 2 * MEAN)
    assert_moved_by(sites.run(task(START, workflow="second"), trained(3)), 3 * MEAN)
    assert_moved_by(sites.run(task(START), trained(4), "tune"), 4 * MEAN)
    assert_moved_by(sites_with().run(task(START), trained(5)), 5 * MEAN)


@pytest.mark.parametrize("other", [task({"w": 0 * START["w"]}), task(START, fedprox_mu=1e9)])
def test_the_server_cannot_single_out_a_site_by_silencing_the_others(sites, caplog, other):
    """The others' task makes their differences zero, so that a mean would show the first's."""
    own, zero = (result({"w": x * START["w"]}, kind=DataKind.WEIGHT_DIFF) for x in (1, 0))
    for reply in sites.run([task(START), other, other], [own, zero, zero]):
        assert_bare(reply, WITHHELD)
    assert "task from NVFlare's server" in caplog.text


def test_the_server_cannot_shrink_the_cohort(sites_with):
    """The federation file allows rounds of two, but the sites' settings do not ask for them."""
    sites = sites_with(settings={"timeout": 2, "grace": 0})
    data = task(START, cohort=["client-1", "client-2"], min_clients=2)
    for reply in sites.run(data, trained()[:2]):
        assert_bare(reply, WITHHELD)


@pytest.mark.parametrize("policy", [{}, {"max_norm": 100}])
def test_sites_may_allow_a_sample_and_a_late_one_returns_its_mean(sites_with, policy):
    sites = sites_with(settings={"min_clients": 2, "grace": 0}, policy=policy)
    assert_moved_by(sites.run(task(START), trained()[:2]), 1.75)
    assert_moved_by([sites[2].run(task(START), trained()[2])], 1.75)


def test_an_update_over_max_norm_is_kept_out_and_its_norm_is_not_logged(sites_with, caplog, capsys):
    sites = sites_with(settings={"min_clients": 2}, policy={"max_norm": 40})
    *others, last = sites.run(task(START), trained())
    assert_moved_by(others, 1.75)
    assert_bare(last, WITHHELD)
    # The square root of 300, times 3.
    assert "5.196" in capsys.readouterr().err and "5.196" not in caplog.text


def test_clip_scales_an_update_down(sites_with):
    sites = sites_with(policy={"max_norm": 2 * 300**0.5, "clip": True})
    assert_moved_by(sites.run(task(START), trained()), 1.9)


def test_counters_and_metrics_count_in_no_norm(sites_with):
    exec(manual("python")[1], scope := {"SecureMean": SecureMean})
    sites = sites_with(policy=None, filters=lambda: [copy.copy(scope["secure_mean"])])
    difference = START | {"bn.num_batches_tracked": np.float64(999.9999999)}
    answers = [result(difference, 1, {"loss": 1e6}, DataKind.WEIGHT_DIFF)] * 3
    dxo = the_same(sites.run(task(START), answers))
    assert dxo.data["bn.num_batches_tracked"] == 1000
    assert dxo.meta[MetaKey.INITIAL_METRICS] == {"loss": pytest.approx(1e6)}
    assert 1e-6 < np.abs(dxo.data["w"] - START["w"]).max() < 1e-3


def test_max_norm_is_never_applied_to_whole_weights(sites_with, caplog):
    site = sites_with(policy={"max_norm": 1, "clip": True})[0]
    assert_bare(site.run(task({}), trained()[0]), WITHHELD)
    assert "no start" in caplog.text


def test_an_encoded_model_is_no_start(sites_with, caplog):
    """A filter further on decodes it for training. Its codes have the model's names and shapes."""
    codes = task({"w": np.arange(300).astype("u1")}, PROCESSED_ALGORITHM="blockwise8")
    assert_moved_by(sites_with().run(codes, trained()), MEAN)
    for reply in sites_with(policy={"max_norm": 100, "clip": True}).run(codes, trained()):
        assert_bare(reply, WITHHELD)
    assert "decodes" in caplog.text


def test_an_error_that_advises_exclude_says_what_to_do_instead(sites, capsys):
    model = START | {"mask": np.float32([0, -np.inf])}
    assert_bare(sites[0].run(task(model), result(model)), WITHHELD)
    assert "SecureMean has no exclude" in capsys.readouterr().err


def test_a_warning_about_a_sites_weight_stays_out_of_the_logs(sites, caplog, capsys, recwarn):
    caplog.set_level(logging.DEBUG)
    the_same(sites.run(task(START), [result(START, steps) for steps in (1, 1, 1000)]))
    assert "total weight" in capsys.readouterr().err and "total weight" not in caplog.text
    assert not [each for each in recwarn if each.category is veilsum.RoundWarning]


def test_an_aborted_job_leaves_its_round(sites_with):
    site = sites_with(settings={"timeout": None})[0]
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(site.run, task(START), trained()[0])
        eventually(lambda: any(each.progress for each in list(veilsum._handle._running)))
        site.runner.run_abort_signal.trigger(True)
        assert_bare(reply.result(), ReturnCode.TASK_ABORTED)
    assert not veilsum._handle._running


@pytest.mark.parametrize(
    "arguments", [{"since": START}, {"max_norm": "5"}, {"max_norm": 0}, {"clip": True}, {"bits": 8}]
)
def test_wrong_arguments_are_refused(arguments):
    with pytest.raises(veilsum.SetupError, match=next(iter(arguments))):
        SecureMean(**arguments)


def test_nvflare_is_loaded_only_on_request_and_brings_no_torch():
    code = """if True:
        import sys, veilsum
        veilsum.Client
        assert "nvflare" not in sys.modules
        import veilsum.nvflare
        assert "torch" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True)
