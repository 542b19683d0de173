"""The error of `--bits 16` on a real language model, which sites train on parts of this manual.

It downloads the model from the Hugging Face hub.
"""

import argparse
import json
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

import torch
import transformers
from safetensors.torch import load_file, save_file

from parties import Federation, federation

Tensors = dict[str, torch.Tensor]

DOCS = Path(__file__).parents[1] / "docs"
TOKENS = 64
ROWS = 4


def load(name: str | Path, dtype: torch.dtype) -> Any:
    return transformers.AutoModelForCausalLM.from_pretrained(name, dtype=dtype)


def batches(model: str) -> list[torch.Tensor]:
    text = "\n".join(page.read_text() for page in sorted(DOCS.glob("guides/*.md")))
    tokens = torch.tensor(transformers.AutoTokenizer.from_pretrained(model).encode(text))
    rows = tokens[: len(tokens) // TOKENS * TOKENS].view(-1, TOKENS)
    return list(torch.split(rows[torch.randperm(len(rows))], ROWS))


def train(start: Path, data: Sequence[torch.Tensor]) -> tuple[Any, Tensors]:
    """The model after a step on each batch, and its first gradient."""
    model, gradient = load(start, torch.float32).train(), Tensors()
    optimiser = torch.optim.AdamW(model.parameters(), lr=2e-4)
    for batch in data:
        model(batch, labels=batch).loss.backward()
        gradient = gradient or {name: p.grad.clone() for name, p in model.named_parameters()}
        optimiser.step()
        optimiser.zero_grad()
    return model, gradient


def loss(model: Any, data: Sequence[torch.Tensor]) -> float:
    with torch.no_grad():
        return sum(model.float()(batch, labels=batch).loss.item() for batch in data) / len(data)


def secure_mean(parties: Federation, inputs: str, *flags: str) -> Path:
    """Client n sends `inputs` with n in its braces, under the weight n."""
    parties.begin_round()
    command = [parties.binary, "mean", "--federation=federation.toml", "--state-dir=state", *flags]
    jobs = []
    for n in parties.clients:
        own = [f"--key=keys/client-{n}.key", f"--weight={n}", f"--round={parties.rounds}"]
        own += [inputs.format(n), f"--out=mean-{inputs.format(n)}"]
        jobs.append(subprocess.Popen(command + own, cwd=parties.folder, stdout=subprocess.DEVNULL))
    assert not any(job.wait() for job in jobs)
    return parties.folder / f"mean-{inputs.format(1)}"


def read(path: Path) -> Tensors:
    files = sorted(path.glob("*.safetensors")) if path.is_dir() else [path]
    return {name: tensor for file in files for name, tensor in load_file(file).items()}


def plain_mean(parties: Federation, inputs: str) -> Tensors:
    mean = Tensors()
    for n in parties.clients:
        for name, tensor in read(parties.folder / inputs.format(n)).items():
            mean[name] = mean.get(name, 0) + tensor.double() * (n / sum(parties.clients))
    return mean


def errors(found: Tensors, plain: Tensors, start: Tensors | None = None) -> dict[str, str]:
    """L2 errors, relative to the plain mean less `start`."""
    gaps = torch.stack([(found[name] - plain[name]).norm() for name in plain])
    sizes = torch.stack([(plain[name] - (start[name] if start else 0)).norm() for name in plain])
    return {"all": f"{gaps.norm() / sizes.norm():.1e}", "worst": f"{(gaps / sizes).max():.1e}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--clients", type=int, default=3)
    parser.add_argument("--steps", type=int, default=4, help="of training at each site")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    data, steps = batches(arguments.model), arguments.steps
    with federation(arguments.binary, arguments.clients, servers=1) as parties:
        folder, held_out = parties.folder, data[arguments.clients * steps :][:8]
        load(arguments.model, torch.bfloat16).save_pretrained(folder / "start")
        start = {name: tensor.float() for name, tensor in read(folder / "start").items()}
        save_file(start, folder / "start.safetensors")
        for n in parties.clients:
            model, gradient = train(folder / "start", data[(n - 1) * steps : n * steps])
            save_file(gradient, folder / f"gradient-{n}.safetensors")
            save_file(dict(model.named_parameters()), folder / f"weights-{n}.safetensors")
            model.bfloat16().save_pretrained(folder / f"site-{n}", max_shard_size="100MB")

        for kind, since in [("weights", None), ("gradient", None), ("weights", start)]:
            inputs, flags = f"{kind}-{{}}.safetensors", ["--since=start.safetensors"] * bool(since)
            plain, found = (
                plain_mean(parties, inputs),
                secure_mean(parties, inputs, "--bits=16", *flags),
            )
            rounded = {name: tensor.bfloat16() for name, tensor in plain.items()}
            figures = {"bits_16": errors(read(found), plain, since)}
            figures["bfloat16_rounding"] = errors(rounded, plain, since)
            print(json.dumps({"float32": "update" if since else kind} | figures), flush=True)

        result = secure_mean(parties, "site-{}", "--bits=16", "--since=start")
        reference = load(folder / "start", torch.float32)
        losses = {"start": loss(reference, held_out)}
        reference.load_state_dict(plain_mean(parties, "site-{}"), strict=False)
        losses["plain_mean"] = loss(reference, held_out)
        losses["plain_mean_in_bfloat16"] = loss(reference.bfloat16(), held_out)
        losses["veilsum"] = loss(load(result, torch.bfloat16), held_out)
        print(json.dumps(losses))


if __name__ == "__main__":
    main()
