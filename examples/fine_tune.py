"""Three sites fine-tune a pretrained language model, through veilsum and by plain averaging.

The text is the language reference that comes with Python. Each site has other topics of it.
"""

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from pydoc_data.topics import topics
from threading import Barrier
from typing import Any

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

import peft
import torch
import transformers
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainerCallback

import veilsum
from veilsum.huggingface import AveragingCallback

SITES = 3
LEARNING_RATES = {"whole": 1e-4, "lora": 2e-3}
#: The tokens of one sample.
LENGTH = 64

Samples = list[dict[str, list[int]]]
#: The loss on held-out text, by the optimiser step.
Losses = dict[int, float]


def samples(tokenizer: Any, remainders: set[int]) -> Samples:
    """Those of the topics whose numbers leave one of these remainders when divided by 7."""
    texts = [topics[name] for n, name in enumerate(sorted(topics)) if n % 7 in remainders]
    tokens = tokenizer(" ".join(" ".join(texts).split()), verbose=False)["input_ids"]
    pieces = [tokens[at : at + LENGTH] for at in range(0, len(tokens) - LENGTH, LENGTH)]
    return [{"input_ids": piece, "labels": piece} for piece in pieces]


def build(name: str, kind: str) -> Any:
    # An adapter's first values are random, and all sites must start from the same.
    transformers.set_seed(0)
    model = AutoModelForCausalLM.from_pretrained(name)
    adapter = peft.LoraConfig(task_type="CAUSAL_LM", r=8, fan_in_fan_out=True)
    return peft.get_peft_model(model, adapter) if kind == "lora" else model


class PlainAveraging(TrainerCallback):
    """The same means through files that every site can read."""

    def __init__(self, folder: Path, site: int, barrier: Barrier, every: int, weight: int) -> None:
        self.files = [folder / f"plain-{each}.pt" for each in range(SITES)]
        self.site, self.barrier, self.every, self.weight = site, barrier, every, weight

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if state.global_step % self.every and state.global_step < state.max_steps:
            return
        own = [each.detach() for each in parts["model"].parameters() if each.requires_grad]
        torch.save((self.weight, own), self.files[self.site])
        self.barrier.wait()
        weights, models = zip(*(torch.load(file, mmap=True) for file in self.files), strict=True)
        for at, tensor in enumerate(own):
            terms = [w * model[at].double() for w, model in zip(weights, models, strict=True)]
            tensor.copy_(torch.stack(terms).sum(0) / sum(weights))
        self.barrier.wait()


def take_part(
    client: veilsum.Client, site: int, barrier: Barrier, folder: Path, options: argparse.Namespace
) -> dict[tuple[str, str], Losses]:
    torch.set_num_threads(1)
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    data, held_out = samples(tokenizer, [{0}, {1, 2}, {3, 4, 5}][site]), samples(tokenizer, {6})
    losses = {}
    for kind in options.kinds:
        callbacks = {
            "veilsum": AveragingCallback(client, run=kind, every=options.every, weight=len(data)),
            "plain": PlainAveraging(folder, site, barrier, options.every, len(data)),
        }
        for way, callback in callbacks.items():
            arguments = transformers.TrainingArguments(
                str(folder / f"{kind}-{way}-{site}"),
                max_steps=options.steps,
                learning_rate=LEARNING_RATES[kind],
                per_device_train_batch_size=2,
                # All sites have the same model after an average, so one evaluates it.
                eval_strategy="no" if site else "steps",
                eval_steps=options.every,
                eval_on_start=not site,
                save_strategy="no",
                report_to="none",
                disable_tqdm=True,
                use_cpu=True,
            )
            trainer = Trainer(
                build(options.model, kind),
                arguments,
                train_dataset=data,
                eval_dataset=held_out[:: max(1, len(held_out) // options.held_out)],
                processing_class=tokenizer,
                data_collator=transformers.default_data_collator,
                callbacks=[callback],
            )
            trainer.remove_callback(transformers.PrinterCallback)
            trainer.train()
            logs = [log for log in trainer.state.log_history if "eval_loss" in log]
            losses[kind, way] = {int(log["step"]): log["eval_loss"] for log in logs}
    return losses


def compare(options: argparse.Namespace, context: Any) -> dict[tuple[str, str], Losses]:
    with (
        tempfile.TemporaryDirectory() as folder,
        veilsum.LocalFederation(clients=SITES, servers=1) as federation,
        context.Manager() as manager,
        ProcessPoolExecutor(SITES, context) as pool,
    ):
        barrier = manager.Barrier(SITES, timeout=600)
        futures = [
            pool.submit(take_part, client, site, barrier, Path(folder), options)
            for site, client in enumerate(federation.clients)
        ]
        first, *_ = (future.result() for future in futures)
        return first


def plot(losses: dict[tuple[str, str], Losses], options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for at, kind in enumerate(options.kinds):
        plain, secure = losses[kind, "plain"], losses[kind, "veilsum"]
        label = "" if at else "plain averaging"
        axes.plot(list(plain), list(plain.values()), color="#bbbbbb", linewidth=5, label=label)
        label = "veilsum, " + ("LoRA" if kind == "lora" else "whole model")
        axes.plot(list(secure), list(secure.values()), "o-", markersize=4, label=label)
    axes.set(xlabel="optimiser step", ylabel="loss on held-out text")
    axes.set_title(f"{Path(options.model).name}, three sites")
    axes.legend()
    figure.savefig(options.plot)
    print(f"wrote {options.plot}")


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--kinds", nargs="+", choices=LEARNING_RATES, default=list(LEARNING_RATES))
    parser.add_argument("--steps", type=int, default=40, help="optimiser steps at each site")
    parser.add_argument("--every", type=int, default=5, help="steps between two averages")
    parser.add_argument("--held-out", type=int, default=24, help="samples to evaluate, roughly")
    parser.add_argument("--plot", default="fine-tuning.svg", help="where to draw the losses")
    return parser


def main() -> None:
    options = parser().parse_args()
    losses = compare(options, multiprocessing.get_context("spawn"))
    for kind in options.kinds:
        for step, loss in losses[kind, "veilsum"].items():
            plain = losses[kind, "plain"][step]
            print(f"{kind:5} step {step:3}: veilsum {loss:.6f}, plain {plain:.6f}")
    plot(losses, options)


if __name__ == "__main__":
    main()
