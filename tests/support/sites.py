"""Sites that train a small model with BatchNorm and tied weights, and the same in plain torch."""

import contextlib
import copy
import multiprocessing
import multiprocessing.forkserver
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import nn

WEIGHTS = [40, 70, 100]


def diloco(parameters):
    return torch.optim.SGD(parameters, lr=0.7, momentum=0.9, nesterov=True)


def fed_adam(parameters):
    return torch.optim.Adam(parameters, lr=0.01, eps=1e-2)


class Network(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        self.embed, self.norm = nn.Embedding(50, 24), nn.BatchNorm1d(24)
        self.mix, self.head = nn.Linear(24, 24), nn.Linear(24, 50, bias=False)
        self.head.weight = self.embed.weight
        # Threads share torch's own generator.
        generator = torch.Generator().manual_seed(seed)
        for parameter in (self.embed.weight, self.mix.weight, self.mix.bias):
            nn.init.normal_(parameter, std=0.2, generator=generator)

    def forward(self, tokens):
        return self.head(self.norm(self.mix(self.embed(tokens)).tanh()))


def batch(seed):
    """Without a seed it differs each time, as a real site's training does after a restart."""
    generator = torch.Generator()
    generator.seed() if seed is None else generator.manual_seed(seed)
    return torch.randint(50, (32,), generator=generator)


def train(model, seed=None, rate=0.1):
    tokens = batch(seed)
    loss = nn.functional.cross_entropy(model(tokens), (tokens * 7 + 1) % 50)
    model.zero_grad()
    torch.autograd.backward(loss)
    with torch.no_grad():
        for parameter in model.parameters():
            if parameter.grad is not None:
                parameter -= rate * parameter.grad
    return loss.item()


def plain_run(steps, outer=None, train=train):
    """The model that three sites end with, if site i trains with the seed 10·step + i."""
    shared = Network()
    optimiser = outer and outer(list(shared.parameters()))
    for step in range(steps):
        models = [copy.deepcopy(shared) for _ in WEIGHTS]
        for site, model in enumerate(models):
            train(model, 10 * step + site)
        states = [model.state_dict() for model in models]
        mean = {
            name: sum(w * state[name].double() for w, state in zip(WEIGHTS, states, strict=True))
            / sum(WEIGHTS)
            for name in states[0]
        }
        if optimiser:
            for name, parameter in shared.named_parameters():
                parameter.grad = parameter.detach() - mean[name].float()
            optimiser.step()
            mean = {name: mean[name] for name, _ in shared.named_buffers()}
        shared.load_state_dict(mean, strict=False)
    return shared.state_dict()


def bits(state):
    return {name: t.reshape(-1).view(torch.uint8).numpy().tobytes() for name, t in state.items()}


def distance(one, other):
    assert one.keys() == other.keys()
    return max((one[name].double() - other[name].double()).abs().max().item() for name in one)


@contextlib.contextmanager
def processes(*preloaded):
    """Gives a function that starts a process, in which these modules are loaded already."""
    context, started = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(list(preloaded))

    def start(function, *arguments, **options):
        started.append(process := context.Process(target=function, args=arguments, kwargs=options))
        process.start()
        return process

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.join()
        multiprocessing.forkserver._forkserver._stop()


def ending(process):
    process.join(300)
    return process.exitcode


def in_threads(*works):
    with ThreadPoolExecutor(len(works)) as pool:
        return [future.result() for future in [pool.submit(work) for work in works]]


def with_dropouts(cluster_of, *flags):
    return cluster_of(servers=1, flags=["--min-clients", "2"]).serve(*flags)
