"""One site's training, with Adam's state averaged and BatchNorm kept local.

As a script it is a client that checkpoints after each round, and so can be started again.
"""

import sys
from collections import OrderedDict
from pathlib import Path

import torch
from torch import nn

import veilsum

ROUNDS = 3
LOCAL = "model.norm.*"


class Site:
    def __init__(self, number):
        torch.manual_seed(0)
        layers = {"wide": nn.Linear(128, 160, bias=False), "norm": nn.BatchNorm1d(160)}
        layers |= {"tanh": nn.Tanh(), "out": nn.Linear(160, 3)}
        self.model = nn.Sequential(OrderedDict(layers))
        self.adam = torch.optim.Adam(self.model.parameters(), lr=1e-3)
        rule = torch.randn(128, 3)
        torch.manual_seed(number)
        self.x = torch.randn(60 * number, 128) + number / 4
        self.y, self.weight = (self.x @ rule).argmax(dim=1), len(self.x)

    def loss(self):
        return nn.functional.cross_entropy(self.model(self.x), self.y)

    def train(self):
        for _ in range(5):
            self.adam.zero_grad()
            self.loss().backward()
            self.adam.step()
        return {"model": self.model.state_dict(), "adam": self.adam.state_dict()}

    def load(self, state):
        self.model.load_state_dict(state["model"])
        self.adam.load_state_dict(state["adam"])


def take_part(site, client, checkpoint):
    done = 0
    if checkpoint.exists():
        done, state = torch.load(checkpoint)
        site.load(state)
    for step in range(done + 1, ROUNDS + 1):
        result = client.mean(
            site.train(), round=step, weight=site.weight, exclude=LOCAL, timeout=200
        )
        site.load(result.value)
        torch.save((step, result.value), checkpoint)


if __name__ == "__main__":
    torch.set_num_threads(1)
    take_part(Site(1), veilsum.Client(*sys.argv[1:3]), Path(sys.argv[3]))
