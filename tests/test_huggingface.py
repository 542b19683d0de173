"""The Trainer's callback. Each site is a process, since a Trainer has state that is global."""

import copy
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys

import peft
import pytest
import torch
import transformers
from transformers import AutoTokenizer, Trainer, TrainerCallback, TrainingArguments

import fine_tune
import veilsum
from support.cluster import eventually, free_port
from support.sites import bits, diloco, distance, ending, processes
from test_docs import blocks
from veilsum.huggingface import AveragingCallback

PRETRAINED = "distilbert/distilgpt2"


@pytest.fixture(scope="module")
def start():
    with processes("peft", "transformers.trainer", "transformers.models.gpt2.modeling_gpt2") as s:
        yield s


@pytest.fixture(scope="module", autouse=True)
def download():
    """Fills the hub's cache from a process of its own, since the tests run in offline mode."""
    files = ["config.json", "generation_config.json", "model.safetensors", "merges.txt"]
    files += ["tokenizer.json", "tokenizer_config.json", "vocab.json"]
    script = "import sys, huggingface_hub as hub\n"
    script += "for file in sys.argv[2:]: hub.hf_hub_download(sys.argv[1], file)"
    online = os.environ | {"HF_HUB_OFFLINE": "0"}
    subprocess.run([sys.executable, "-c", script, PRETRAINED, *files], env=online, check=True)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """The folder of a language model with no dropout, whose tokens are bytes."""
    folder = tmp_path_factory.mktemp("tiny")
    tokenizer = AutoTokenizer.from_pretrained(PRETRAINED).train_new_from_iterator(["a"], 257)
    tokenizer.save_pretrained(folder)
    sizes = {"vocab_size": len(tokenizer), "n_embd": 32, "n_layer": 1, "n_head": 2}
    rest = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    config = transformers.GPT2Config(
        **sizes, **rest, n_positions=64, bos_token_id=0, eos_token_id=0
    )
    transformers.set_seed(0)
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)
    return folder


@pytest.mark.parametrize("kind", ["whole", "lora"])
def test_the_examples_loss_follows_that_of_plain_averaging(start, tiny, tmp_path, kind):
    # Training all of the pretrained model would take minutes.
    model = PRETRAINED if kind == "lora" else tiny
    flags = f"--model {model} --kinds {kind} --steps 3 --every 2 --held-out 2"
    options = fine_tune.parser().parse_args([*flags.split(), "--plot", str(tmp_path / "loss.svg")])
    losses = fine_tune.compare(options, multiprocessing.get_context("forkserver"))
    secure, plain = losses[kind, "veilsum"], losses[kind, "plain"]
    assert secure == pytest.approx(plain, abs=1e-5) and secure[2] < secure[0] - 1e-3
    fine_tune.plot(losses, options)
    assert "plain averaging" in (tmp_path / "loss.svg").read_text()


def trainer_of(client, tiny, folder, *, rank=4, seed=0, words=(), more=(), given=None, **options):
    transformers.set_seed(seed)
    model = transformers.AutoModelForCausalLM.from_pretrained(tiny)
    model = peft.get_peft_model(model, peft.LoraConfig(r=rank, fan_in_fan_out=True))
    (tokenizer := AutoTokenizer.from_pretrained(tiny)).add_tokens(list(words))
    site = int(client.name[-1]) if client else 1
    tokens = torch.randint(257, (10 * site, 8), generator=torch.Generator().manual_seed(site))
    usual = {"max_steps": 10, "learning_rate": 0.01, "per_device_train_batch_size": 2}
    usual |= {"save_steps": 3, "logging_steps": 1, "report_to": "none", "disable_tqdm": True}
    options = {"run": "run", "every": 4, "weight": len(tokens), "timeout": 120} | options
    trainer = Trainer(
        model,
        TrainingArguments(str(folder / f"site-{site}"), use_cpu=True, **usual | (given or {})),
        train_dataset=[{"input_ids": row, "labels": row} for row in tokens],
        processing_class=tokenizer,
        data_collator=transformers.default_data_collator,
        callbacks=[AveragingCallback(client, **options), *more],
    )
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


class Plan(TrainerCallback):
    """Notes each step's learning rate, waits for files before a step, and dies after one."""

    def __init__(self, folder, name, awaits, dies):
        self.folder, self.name, self.awaits, self.dies = folder, name, awaits or {}, dies

    def on_step_begin(self, args, state, control, optimizer, **_):
        rate = optimizer.param_groups[0]["lr"]
        (self.folder / f"{self.name}-at-{state.global_step}").write_text(f"{rate:.4f}")
        for file in self.awaits.get(state.global_step, ()):
            eventually((self.folder / file).exists)

    def on_step_end(self, args, state, control, **_):
        if state.global_step == self.dies:
            os.kill(os.getpid(), signal.SIGKILL)


def site(client, tiny, folder, resume=None, awaits=None, dies=None, **options):
    torch.set_num_threads(1)
    plan = Plan(folder, client.name, awaits, dies)
    trainer = trainer_of(client, tiny, folder, more=[plan], **options)
    assert trainer.train(resume_from_checkpoint=resume).global_step == trainer.args.max_steps
    torch.save(trainer.model.state_dict(), folder / f"{client.name}.model")


def one_model(folder):
    first, *others = (torch.load(folder / f"client-{n}.model") for n in (1, 2, 3))
    assert list(map(bits, others)) == [bits(first)] * 2
    return first


def test_sites_that_resume_from_checkpoints_end_as_if_they_had_not(
    start, three, tiny, tmp_path, name
):
    def begin(number, run, **plan):
        (folder := tmp_path / run).mkdir(exist_ok=True)
        return start(
            site, three.clients[number], tiny, folder, run=name + run, outer=diloco, **plan
        )

    assert [ending(each) for each in [begin(n, "calm") for n in range(3)]] == [0, 0, 0]
    steady, once = begin(0, "rough"), begin(1, "rough", dies=10)
    # The first time it has no checkpoint, and the second time one from between two averages.
    assert ending(begin(2, "rough", dies=2)) == ending(begin(2, "rough", dies=7)) == -9
    assert [ending(each) for each in (begin(2, "rough", resume=True), once, steady)] == [0, -9, 0]
    # This one's checkpoint is from before the last average, which has ended.
    assert ending(begin(1, "rough", resume=True)) == 0

    calm, rough = one_model(tmp_path / "calm"), one_model(tmp_path / "rough")
    moved = max(tensor.abs().max() for key, tensor in calm.items() if "lora_B" in key)
    assert distance(calm, rough) < 1e-4 < moved / 100
    sent = torch.load(tmp_path / "rough/site-1/veilsum.pt")["start"]
    assert len(sent) == 2 and all("lora_" in key for key in sent)


def test_a_new_run_goes_on_from_the_latest_average_and_not_from_a_stale_checkpoint(
    start, three, tiny, tmp_path, name
):
    def endings(run, **plan):
        plan |= {"run": name + run, "outer": diloco}
        return list(map(ending, [start(site, c, tiny, tmp_path, **plan) for c in three.clients]))

    assert endings("a", dies=7) == [-9] * 3
    # One site has lost its file, so it alone knows nothing of the earlier run.
    (tmp_path / "site-2/veilsum.pt").unlink()
    assert endings("b", dies=5, seed=1, given={"save_steps": 2}) == [-9] * 3
    with pytest.raises(veilsum.SetupError, match="checkpoint of step 6 does not go with"):
        site(three.clients[0], tiny, tmp_path, resume=True, run=f"{name}b", outer=diloco)

    # A site that has lost its state folder is refused before its file is overwritten.
    files = (three.folder / "federation.toml", three.folder / "keys/client-1.key", tmp_path)
    with pytest.raises(veilsum.SetupError, match="used the run name"):
        site(veilsum.Client(*files), tiny, tmp_path, run=f"{name}b", outer=diloco)

    def steps_trained(run, checkpoint, **plan):
        for file in tmp_path.glob("*-at-*"):
            file.unlink()
        plan |= {"run": name + run, "outer": diloco}
        paths = [checkpoint and str(tmp_path / f"site-{n}/{checkpoint}") for n in (1, 2, 3)]
        pairs = zip(three.clients, paths, strict=True)
        sites = [start(site, client, tiny, tmp_path, path, **plan) for client, path in pairs]
        assert list(map(ending, sites)) == [-9 if "dies" in plan else 0] * 3
        return sorted(int(file.name.split("-")[-1]) for file in tmp_path.glob("client-1-at-*"))

    # Each has another name, and another length or `every` than the average that it goes on from.
    assert steps_trained("c", "checkpoint-2", every=5, dies=5) == [4]
    assert steps_trained("d", "checkpoint-2", every=8, given={"max_steps": 7}) == [5, 6]
    shorter = one_model(tmp_path)
    assert steps_trained("e", None, every=8, rejoin=True) == [7, 8, 9]
    assert distance(shorter, one_model(tmp_path)) > 1e-3
    assert torch.load(tmp_path / "site-1/veilsum.pt")["step"] == 5

    fewer = {"cohort": ["client-1", "client-2"], "timeout": 1}
    with (
        pytest.warns(veilsum.RoundWarning, match="reveal the update"),
        pytest.raises(veilsum.RoundTimeoutError),
    ):
        site(three.clients[0], tiny, tmp_path, run=f"{name}f", **fewer)


def test_a_site_that_is_behind_skips_to_where_the_run_is(start, cluster_of, tiny, tmp_path):
    cluster = cluster_of(servers=1, flags=["--min-clients", "2"]).serve()
    clients, options = [cluster.client(n) for n in (1, 2, 3)], {"min_clients": 2, "grace": 2}
    together = {0: [f"client-{n}-at-0" for n in (1, 2, 3)], 8: ["client-3-at-8"]}
    sites = [start(site, each, tiny, tmp_path, awaits=together, **options) for each in clients[:2]]
    sites.append(start(site, clients[2], tiny, tmp_path, awaits={1: ["client-1-at-8"]}, **options))
    assert list(map(ending, sites)) == [0, 0, 0]
    one_model(tmp_path)
    rates = {int(f.name.split("-")[-1]): f.read_text() for f in tmp_path.glob("client-3-at-*")}
    assert sorted(rates) == [0, 1, 2, 3, 8, 9] and rates[8] == "0.0020"
    assert torch.load(tmp_path / "site-3/veilsum.pt")["history"]["missed"] == {}

    # With no checkpoint and no file of its own, a site can still get the final model.
    shutil.rmtree(tmp_path / "site-3")
    with pytest.raises(veilsum.SetupError, match="used the run name"):
        trainer_of(clients[2], tiny, tmp_path, **options).train()
    site(clients[2], tiny, tmp_path, rejoin=True, **options)
    one_model(tmp_path)

    (tmp_path / "site-1/veilsum.pt").write_bytes(b"damaged")
    with pytest.raises(veilsum.SetupError, match="is damaged"):
        site(clients[0], tiny, tmp_path, resume=True, **options)
    (tmp_path / "site-1/veilsum.pt").unlink()
    # The last checkpoint is from an average, and the first is not.
    site(clients[0], tiny, tmp_path, resume=True, **options)
    one_model(tmp_path)
    (tmp_path / "site-1/veilsum.pt").unlink()
    first = str(tmp_path / "site-1/checkpoint-3")
    with pytest.raises(veilsum.SetupError, match=r"from step 3, this run needs its .*veilsum\.pt"):
        site(clients[0], tiny, tmp_path, resume=first, **options)
    shutil.copy(tmp_path / "site-2/veilsum.pt", tmp_path / "site-1")
    site(clients[0], tiny, tmp_path, resume=first, **options)
    one_model(tmp_path)


def test_a_site_with_other_settings_is_told_before_it_trains(start, three, tiny, tmp_path, name):
    others = [start(site, client, tiny, tmp_path, run=name) for client in three.clients[:2]]
    for options, words in [
        ({"given": {"max_steps": -1, "num_train_epochs": 1}}, "max_steps"),
        ({"every": 5}, "label:every"),
        ({"words": ["sepsis"]}, "tokenizer"),
        ({"rank": 8}, "adapter"),
        ({"seed": 1}, "starting model.*same seed"),
    ]:
        with pytest.raises(veilsum.RoundError, match=f"client-1.*client-2.*{words}"):
            site(three.clients[2], tiny, tmp_path, run=name, **options)
    assert list(tmp_path.glob("*-at-*")) == []
    site(three.clients[2], tiny, tmp_path, run=name)
    assert list(map(ending, others)) == [0, 0]
    one_model(tmp_path)


class Stop(TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_training_stop = True


def test_what_would_let_sites_part_ways_is_refused(start, three, tiny, tmp_path, name):
    client = three.clients[0]
    for options, words in [
        ({"more": [transformers.EarlyStoppingCallback()]}, "early stopping"),
        ({"given": {"auto_find_batch_size": True}}, "auto_find_batch_size"),
        ({"every": 0}, "every takes"),
    ]:
        with pytest.raises(veilsum.SetupError, match=words):
            trainer_of(client, tiny, tmp_path, **options).train()
    # The Trainer itself would need other settings or libraries for these.
    trainer = trainer_of(client, tiny, tmp_path)
    for setting, value, words in [
        ("load_best_model_at_end", True, "load_best_model_at_end"),
        ("fsdp", True, "FSDP"),
        ("deepspeed", "config.json", "DeepSpeed"),
        ("optim", "schedule_free_adamw", "a schedule-free"),
    ]:
        setattr(arguments := copy.copy(trainer.args), setting, value)
        with pytest.raises(veilsum.SetupError, match=f"cannot use {words}"):
            trainer.callback_handler.on_train_begin(arguments, trainer.state, trainer.control)
    trainer.state.is_hyper_param_search = True
    with pytest.raises(veilsum.SetupError, match="hyperparameter search"):
        trainer.callback_handler.on_train_begin(trainer.args, trainer.state, trainer.control)

    others = [start(site, each, tiny, tmp_path, run=name) for each in three.clients[1:]]
    with pytest.raises(veilsum.SetupError, match="stopped at step 1 of 10"):
        trainer_of(client, tiny, tmp_path, run=name, more=[Stop()]).train()
    site(client, tiny, tmp_path, run=name)
    assert list(map(ending, others)) == [0, 0]


def rank(client, tiny, folder, number, port, run):
    place = {"RANK": number, "LOCAL_RANK": number, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
    place |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    os.environ.update({key: str(value) for key, value in place.items()}, OMP_NUM_THREADS="1")
    trainer = trainer_of(client, tiny, folder, run=run, given={"ddp_backend": "gloo"})
    trainer.train()
    assert trainer.args.world_size == 2
    torch.save(trainer.model.state_dict(), folder / ["client-1.model", "second.model"][number])


def test_a_site_may_have_two_ranks(start, three, tiny, tmp_path, name):
    port, (first, *rest) = free_port(), three.clients
    ranks = [
        start(rank, each, tiny, tmp_path, n, port, name) for n, each in enumerate([first, None])
    ]
    others = [start(site, client, tiny, tmp_path, run=name) for client in rest]
    assert list(map(ending, ranks + others)) == [0, 0, 0, 0]
    assert bits(torch.load(tmp_path / "second.model")) == bits(one_model(tmp_path))


def as_in_the_guide(client, tiny, folder):
    trainer = trainer_of(client, tiny, folder)
    trainer.remove_callback(AveragingCallback)
    [example] = blocks("docs/guides/training.md", "python", "Fine-tune with Hugging Face")
    exec(example, {"client": client, "trainer": trainer, "data": trainer.train_dataset})
    torch.save(trainer.model.state_dict(), folder / f"{client.name}.model")


def test_the_guides_example(start, three, tiny, tmp_path):
    sites = [start(as_in_the_guide, client, tiny, tmp_path) for client in three.clients]
    assert list(map(ending, sites)) == [0, 0, 0]
    one_model(tmp_path)


def train_within_a_budget(federation, key, tiny, folder):
    client = veilsum.Client(federation, key, dp_budget=veilsum.privacy(noise=5, rounds=2).epsilon)
    trainer = trainer_of(client, tiny, folder, weight=None, dp_clip=1.0, dp_noise=5.0)
    with pytest.raises(veilsum.SetupError, match="past the privacy budget"):
        trainer.train()
    assert trainer.state.global_step == 10


def test_a_budget_lets_the_settings_be_compared_and_stops_the_third_round(
    cluster_of, start, tiny, tmp_path
):
    cluster = cluster_of(servers=1).serve()
    keys = [cluster.key(client) for client in (1, 2, 3)]
    sites = [start(train_within_a_budget, cluster.file, key, tiny, tmp_path) for key in keys]
    assert [ending(site) for site in sites] == [0, 0, 0]
