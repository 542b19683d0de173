"""Folders that transformers and PEFT write, and load again."""

import json
import os
import shutil

os.environ |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_OFFLINE": "1"}

import peft
import pytest
import tokenizers
import torch
import transformers

from support.advice import convert, flags_in, refusal, warning
from support.cluster import run, succeed

DEMO = ("demo", "--servers", 1, "--mean")
TOKENIZER = {"tokenizer.json", "tokenizer_config.json"}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tokenizer(*added):
    words = tokenizers.models.BPE({"<pad>": 0, "a": 1, "b": 2, "ab": 3}, [("a", "b")])
    made = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer(words), pad_token="<pad>"
    )
    made.add_tokens(list(added))
    return made


def filled(model, value):
    for parameter in model.parameters():
        if parameter.requires_grad:
            torch.nn.init.constant_(parameter, value)
    return model


def language_model(value, **changes):
    sizes = {"vocab_size": 6, "hidden_size": 4, "intermediate_size": 4, "num_hidden_layers": 1}
    config = transformers.LlamaConfig(
        **sizes, num_attention_heads=2, tie_word_embeddings=True, **changes
    )
    return filled(transformers.LlamaForCausalLM(config), value)


def site(folder, value, added=("<x>", "<y>"), shard="1GB", **changes):
    language_model(value, **changes).save_pretrained(folder, max_shard_size=shard)
    tokenizer(*added).save_pretrained(folder)
    return folder


def adapter(folder, value, base, alpha=4):
    config = peft.LoraConfig(r=2, lora_alpha=alpha, target_modules=["q_proj", "k_proj", "v_proj"])
    model = transformers.AutoModelForCausalLM.from_pretrained(base)
    filled(peft.get_peft_model(model, config), value).save_pretrained(folder)
    return folder


def values_in(folder):
    model, report = transformers.AutoModelForCausalLM.from_pretrained(
        folder, output_loading_info=True
    )
    assert not report["missing_keys"] and model.lm_head.weight is model.model.embed_tokens.weight
    return {value for tensor in model.parameters() for value in tensor.flatten().tolist()}


def edit(file, change):
    file.write_text(json.dumps(change(json.loads(file.read_text()))))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_round_of_folders_gives_folders_that_load(trio, name, tmp_path):
    start = site(tmp_path / "start", 1)
    sites = [site(tmp_path / "1", 1), site(tmp_path / "2", 2, shard=200), site(tmp_path / "3", 6)]
    for leftover in ("optimizer.pt", "training_args.bin", "trainer_state.json", "train.py"):
        (sites[0] / leftover).write_text("private")
    # Each call and each reload leaves its traces in a tokenizer's files.
    for _ in range(2):
        used = transformers.AutoTokenizer.from_pretrained(sites[2])
        used(["ab"], padding="max_length", truncation=True, max_length=5)
        used.save_pretrained(sites[2])
    traces = {"transformers_version": "4.40.0", "_name_or_path": "/data/base", "use_cache": False}
    edit(sites[2] / "config.json", lambda config: config | traces)

    def call(client, command, *more):
        return trio.start(client, command, name, *more, "--since", start, suffix="")

    jobs = [call(client, "mean", folder) for client, folder in enumerate(sites, 1)]
    assert [job.summary().get("warnings") for job in jobs] == [None] * 3
    assert [values_in(job.out) for job in jobs] == [{3}] * 3
    assert set(contents(jobs[0].out)) == set(contents(start))
    assert set(contents(jobs[1].out)) == set(contents(sites[1])) > {"model.safetensors.index.json"}
    assert transformers.AutoTokenizer.from_pretrained(jobs[0].out).encode("ab<y>") == [3, 5]
    assert "needs --like" in call(1, "fetch", None).failure()
    (fetched := call(1, "fetch", None, "--like", sites[1])).summary()
    assert contents(fetched.out) == contents(jobs[1].out)


def test_adapters_match_whatever_their_bases_path_and_their_sets_order(tmp_path):
    shutil.copytree(site("base", 0), "copy")
    adapter("a", 1, "base"), adapter("b", 3, "copy"), adapter("scaled", 3, "base", alpha=8)
    edit(
        tmp_path / "b/adapter_config.json",
        lambda config: config | {"target_modules": config["target_modules"][::-1], "later": None},
    )
    succeed(*DEMO, "a", "b", "--out", "mean")
    base = transformers.AutoModelForCausalLM.from_pretrained("base")
    factors = peft.get_peft_model_state_dict(peft.PeftModel.from_pretrained(base, "mean"))
    assert len(factors) == 6 and all((factor == 2).all() for factor in factors.values())
    assert "adapter_config.json (lora_alpha)" in refusal(*DEMO, "a", "scaled")


def test_the_file_that_differs_is_named(tmp_path):
    site("a", 1), site("tokens", 1, added=("<y>", "<x>")), site("config", 1, hidden_act="relu")
    assert "the file tokenizer.json;" in (said := refusal(*DEMO, "a", "tokens"))
    assert "<x>" not in said
    assert "the file config.json (hidden_act)" in refusal(*DEMO, "a", "config")
    language_model(1).save_pretrained("bare")
    assert "tokenizer.json, which only one of them has" in refusal(*DEMO, "a", "bare")


def test_a_round_names_the_file_and_takes_it_from_same_file_too(trio, name, tmp_path):
    sites = [site(tmp_path / "1", 1), site(tmp_path / "2", 5)]
    odd = site(tmp_path / "3", 3, added=("<y>", "<x>"))
    jobs = [trio.start(n, "mean", name, sites[n - 1], suffix="") for n in (1, 2)]
    assert "tokenizer.json" in trio.start(3, "mean", name, odd, suffix="").failure()
    named = [
        word for file in (*TOKENIZER, "config.json") for word in ("--same-file", sites[0] / file)
    ]
    lone = trio.start(3, "mean", name, odd / "model.safetensors", *named, suffix=".safetensors")
    assert "warnings" not in lone.summary()
    assert jobs[0].summary() and values_in(jobs[0].out) == {3}


def test_a_lone_file_is_told_what_to_pass():
    site("a b", 1, shard=200)
    said = warning(*DEMO, *["a b/model.safetensors.index.json"] * 2, "--out", "m.safetensors")
    assert "config.json, tokenizer.json, tokenizer_config.json. " in said
    assert said.endswith("pass its folder, here 'a b'")
    assert not run(*DEMO, "a b", "a b", "--out", "mean").stderr

    shutil.copy("m.safetensors", "a b/update.safetensors")
    call = (*DEMO, *["a b/update.safetensors"] * 2)
    assert not run(*call, *flags_in(warning(*call))).stderr


def test_format_1_is_sent_to_the_weights_file():
    call = ("demo", "--format", 1, "--mean")
    assert "pass the .safetensors file" in refusal(*call, site("a", 1), "a")
    assert "check them by hand" in warning(*call, *["a/model.safetensors"] * 2)


def test_an_output_replaces_no_input_and_mixes_with_no_other_model(tmp_path):
    site("a", 1), site("b", 3), site("start", 0), site("sharded", 9, shard=200)
    os.symlink("b", "link")
    before = [contents(tmp_path / folder) for folder in ("a", "b", "start", "sharded")]
    call = (*DEMO, "a", "b", "--since", "start", "--out")
    for out in ("a", "a/", "link", "start", "a/model.safetensors", "b/config.json"):
        assert "would overwrite the input's" in refusal(*call, out), out
    assert "name a new or empty folder" in refusal(*call, "sharded")
    assert "max_norm" in refusal(*call, "new", "--max-norm", 1).replace("-", "_")
    assert before == [contents(tmp_path / folder) for folder in ("a", "b", "start", "sharded")]
    assert sorted(os.listdir()) == ["a", "b", "link", "sharded", "start"]

    site("earlier", 9), (tmp_path / "earlier/notes.txt").write_text("mine")
    succeed(*call, "earlier")
    assert values_in("earlier") == {2} and (tmp_path / "earlier/notes.txt").exists()


def test_a_folder_needs_one_set_of_weights_and_keeps_the_models_code(tmp_path):
    site("a", 1)
    os.remove("a/model.safetensors")
    assert "save_pretrained" in refusal(*DEMO, "a", "a")
    torch.save(language_model(2).state_dict(), "a/pytorch_model.bin")
    convert(refusal(*DEMO, "a", "a"))
    edit(tmp_path / "a/config.json", lambda config: config | {"auto_map": {"Other": "net.Net"}})
    (tmp_path / "a/net.py").touch()
    succeed(*DEMO, "a", "a", "--out", "mean")
    assert values_in("mean") == {2} and (tmp_path / "mean/net.py").exists()
    shutil.copy("a/model.safetensors", "a/adapter_model.safetensors")
    assert "both model.safetensors and adapter_model" in refusal(*DEMO, "a", "a")
