"""Jobs with the NVFlare filter: how they are exported, and how they run in NVFlare's simulator."""

import json
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from nvflare.apis.fl_constant import FLContextKey, ReservedKey
from nvflare.apis.fl_context import FLContext
from nvflare.app_common.filters.exclude_vars import ExcludeVars
from nvflare.app_common.workflows.fedavg import FedAvg
from nvflare.app_opt.pt.fedce import FedCEModelAggregator
from nvflare.app_opt.pt.recipes.fedavg import FedAvgRecipe
from nvflare.app_opt.pt.recipes.fedopt import FedOptRecipe
from nvflare.app_opt.sklearn.recipes.kmeans import KMeansFedAvgRecipe
from nvflare.job_config.api import FedJob
from nvflare.recipe.utils import add_cross_site_evaluation

import veilsum
from support import nvflare_script
from support.nvflare_recorder import Recorder
from support.nvflare_sites import manual, set_up
from veilsum.nvflare import SecureMean
from veilsum.nvflare._site import _simulation

SCRIPT, SITES = nvflare_script.__file__, ["client-1", "client-2", "client-3"]


def fedavg(is_secure):
    """The manual's job, and then an evaluation across sites."""
    code = manual("python")[0]
    scope = {"model": nvflare_script.Net(), "script": SCRIPT}
    exec(code if is_secure else code.partition("recipe.add_client_output_filter")[0], scope)
    add_cross_site_evaluation(scope["recipe"])
    return scope["recipe"]


def fedopt(is_secure):
    optimiser = {"path": "torch.optim.SGD", "args": {"lr": 0.7, "momentum": 0.6}}
    options = {"min_clients": 3, "num_rounds": 2, "optimizer_args": optimiser, "device": "cpu"}
    recipe = FedOptRecipe(model=nvflare_script.Net(), train_script=SCRIPT, **options)
    if is_secure:
        recipe.add_client_output_filter(SecureMean(max_norm=10))
    return recipe


class Simulation:
    def __init__(self, folder, recipe, federation, threads=3):
        self.folder, self.job, self.threads = folder, folder / recipe.name, threads
        (folder / "results").mkdir(parents=True)
        tasks = ["train", "validate", "submit_model"]
        recipe.add_server_input_filter(Recorder(str(folder / "results")), tasks=tasks)
        recipe.export(str(folder))
        set_up(folder / "workspace/local", federation)

    def run(self):
        command = [sys.executable, "-m", "nvflare.private.fed.app.simulator.simulator", self.job]
        command += ["-w", self.folder / "workspace", "-c", ",".join(SITES), f"-t{self.threads}"]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        options |= {"env": os.environ | {"OMP_NUM_THREADS": "1"}, "start_new_session": True}
        with subprocess.Popen(command, **options) as simulator:
            try:
                self.log = simulator.communicate(timeout=400)[0]
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(simulator.pid, signal.SIGKILL)
        return self

    def model(self):
        file = self.folder / "workspace/server/simulate_job/app_server/FL_global_model.pt"
        assert file.exists(), self.log
        return torch.load(file)["model"]

    def results(self, task):
        records = [pickle.loads(file.read_bytes()) for file in self.folder.glob("results/*")]
        chosen = (record for record in records if record["task"] == task)
        return sorted(chosen, key=lambda record: (record["round"] or 0, record["site"]))


@pytest.fixture(scope="module")
def runs(tmp_path_factory, three):
    """Each job without and with the filter. They mostly wait, so all run at once."""
    folder = tmp_path_factory.mktemp("simulations")
    jobs = {
        (make.__name__, is_secure): Simulation(
            folder / f"{make.__name__}-{is_secure}", make(is_secure), three
        )
        for make in (fedavg, fedopt)
        for is_secure in (False, True)
    }
    jobs["one thread"] = Simulation(folder / "one-thread", fedopt(True), three, 1)
    with ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(Simulation.run, jobs.values()))
    return jobs


@pytest.mark.parametrize("job", ["fedavg", "fedopt"])
def test_a_job_gives_the_plain_jobs_model(runs, job):
    plain, secure = runs[job, False].model(), runs[job, True].model()
    assert (plain["0.weight"] - nvflare_script.Net()[0].weight).abs().max() > 0.01
    torch.testing.assert_close(secure, plain, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("job, kind", [("fedavg", "WEIGHTS"), ("fedopt", "WEIGHT_DIFF")])
def test_the_server_receives_no_sites_own_update(runs, job, kind):
    """The plain job shows what each site would have sent."""
    plain, secure = (runs[job, is_secure].results("train") for is_secure in (False, True))
    assert [(each["round"], each["site"]) for each in secure] == [
        (number, site) for number in (0, 1) for site in SITES
    ]
    for own, sent in zip(plain, secure, strict=True):
        cohort = [each["dxo"] for each in plain if each["round"] == sent["round"]]
        weights = [dxo["meta"]["NUM_STEPS_CURRENT_ROUND"] for dxo in cohort]
        assert sent["dxo"]["kind"] == kind and list(sent["dxo"]["data"]) == list(cohort[0]["data"])
        for key, tensor in sent["dxo"]["data"].items():
            mean = np.average([dxo["data"][key] for dxo in cohort], 0, weights)
            np.testing.assert_allclose(tensor, mean, rtol=1e-6, atol=1e-6)
        assert abs(sent["dxo"]["data"]["0.weight"] - own["dxo"]["data"]["0.weight"]).max() > 1e-3
        metrics = [dxo["meta"]["initial_metrics"]["accuracy"] for dxo in cohort]
        assert sent["dxo"]["meta"] == {
            "NUM_STEPS_CURRENT_ROUND": 1,
            "initial_metrics": {"accuracy": pytest.approx(np.average(metrics, 0, weights), 1e-5)},
        }
        assert "patient 4711" in own["text"] and "patient 4711" not in sent["text"]


def test_evaluation_across_sites_gives_means_and_no_sites_model(runs):
    def table(run):
        file = run.folder / "workspace/server/simulate_job/cross_site_val/cross_val_results.json"
        return json.loads(file.read_text())

    plain, secure = table(runs["fedavg", False]), table(runs["fedavg", True])
    assert sorted(secure) == SITES and len(secure["client-1"]) == 2
    for model in secure["client-1"]:
        mean = np.mean([plain[site][model]["accuracy"] for site in SITES])
        assert [secure[site][model]["accuracy"] for site in SITES] == pytest.approx(
            [mean] * 3, 1e-5
        )
    assert [each["code"] for each in runs["fedavg", False].results("submit_model")] == ["OK"] * 3
    refusals = runs["fedavg", True].results("submit_model")
    assert [(each["code"], each["dxo"]) for each in refusals] == [
        ("TASK_DATA_FILTER_ERROR", None)
    ] * 3


def test_a_simulation_of_one_site_at_a_time_is_refused(runs):
    assert "give it 3 threads" in runs["one thread"].log
    assert {each["code"] for each in runs["one thread"].results("train")} == {
        "TASK_DATA_FILTER_ERROR"
    }


@pytest.mark.parametrize(
    "gpu, threads, at_once",
    [("0", 1, 1), ("[0,1]", 2, 2), ("0,1", 1, 2), ("0", 3, 3), ("0,[1,2],3", 1, 3)],
)
def test_so_is_one_whose_gpus_take_too_few_sites(tmp_path, gpu, threads, at_once):
    for site in ("server", *SITES):
        (tmp_path / site / "job").mkdir(parents=True)
        (tmp_path / site / "job/meta.json").touch()
    context = FLContext()
    context.set_prop(ReservedKey.RUN_NUM, "job")
    context.set_prop(FLContextKey.ARGS, SimpleNamespace(gpu=gpu, threads=threads))
    if at_once == len(SITES):
        assert _simulation(context, tmp_path)
    else:
        with pytest.raises(veilsum.SetupError, match=f"runs {at_once} of 3 sites"):
            _simulation(context, tmp_path)


def recipe(**options):
    return FedAvgRecipe(model=nvflare_script.Net(), min_clients=3, train_script=SCRIPT, **options)


def test_a_job_names_the_filter_for_each_task_and_holds_none_of_its_code(tmp_path):
    job = recipe()
    job.add_client_output_filter(ExcludeVars(["a"]), tasks=["train", "validate"])
    job.add_client_output_filter(SecureMean(max_norm=np.float32(2), clip=True))
    job.export(str(tmp_path))
    [file] = tmp_path.rglob("config_fed_client.json")
    entry = {"path": "veilsum.nvflare.SecureMean", "args": {"max_norm": 2, "clip": True}}
    for chain in ("task_data_filters", "task_result_filters"):
        groups = json.loads(file.read_text())[chain]
        tasks = [task for group in groups if entry in group["filters"] for task in group["tasks"]]
        assert sorted(tasks) == ["submit_model", "train", "validate"]
    assert not list(tmp_path.rglob("veilsum"))


@pytest.mark.parametrize("tasks", [["*"], ["train", "val*"], "train", []])
def test_tasks_that_nvflare_would_never_match_are_refused(tasks):
    with pytest.raises(veilsum.SetupError, match="exact task names"):
        recipe().add_client_output_filter(SecureMean(), tasks=tasks)


def test_a_job_that_would_go_wrong_in_silence_is_refused():
    with pytest.raises(veilsum.SetupError, match="aggregation_weights"):
        recipe(aggregation_weights={"client-1": 2.0}).add_client_output_filter(SecureMean())
    job = FedJob()
    job.to_server(FedAvg(task_name="tune"))
    with pytest.raises(veilsum.SetupError, match="to_clients"):
        job.to_server(SecureMean())
    with pytest.raises(veilsum.SetupError, match="'submit_model', 'tune'"):
        job.to_clients(SecureMean())
    job.to_clients(SecureMean(), tasks=["tune"])


def test_a_job_whose_server_needs_each_sites_own_result_is_refused():
    """K-means weights each centre by its count, and a mean of products is no product of means."""
    with pytest.raises(veilsum.SetupError, match="KMeansAssembler"):
        KMeansFedAvgRecipe(min_clients=3, train_script=SCRIPT).add_client_output_filter(
            SecureMean()
        )
    with pytest.raises(veilsum.SetupError, match="FedCEModelAggregator"):
        recipe(aggregator=FedCEModelAggregator()).add_client_output_filter(SecureMean())
