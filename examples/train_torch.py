"""A federated convolutional network with BatchNorm, beside plain FedAvg."""

import torch
from torch import nn

import digits
from digits import Data, Model


def network(state: Model | None = None) -> nn.Module:
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 16, 3),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * 6 * 6, 10),
    )
    if state is not None:
        model.load_state_dict(state)
    return model


def train(state: Model, data: Data) -> Model:
    model, (images, labels) = network(state), map(torch.from_numpy, data)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.03)
    for batch in torch.split(torch.randperm(len(labels)), 32):
        optimiser.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(model(images[batch]), labels[batch]))
        optimiser.step()
    return model.state_dict()


def accuracy(state: Model, data: Data) -> float:
    images, labels = map(torch.from_numpy, data)
    with torch.no_grad():
        return float((network(state).eval()(images).argmax(dim=1) == labels).float().mean())


if __name__ == "__main__":
    digits.main(network().state_dict(), train, accuracy)
