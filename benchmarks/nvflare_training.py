"""The training script of nvflare_job.py. It knows nothing of veilsum."""

import argparse

import nvflare.client as flare
import torch
from torch import nn


class Net(nn.Sequential):
    """A VGG-11 for 32 by 32 images, with 9.2 million parameters at its usual width of 64."""

    def __init__(self, width: int) -> None:
        torch.manual_seed(0)
        layers: list[nn.Module] = []
        before = 3
        for block in ([1], [2], [4, 4], [8, 8], [8, 8]):
            for after in (factor * width for factor in block):
                layers += [nn.Conv2d(before, after, 3, padding=1), nn.BatchNorm2d(after), nn.ReLU()]
                before = after
            layers.append(nn.MaxPool2d(2))
        super().__init__(*layers, nn.Flatten(), nn.Linear(before, 10))
        # NVFlare exports a model by reading the attributes that have the arguments' names.
        self.width = width


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--width", type=int, required=True)
    options = parser.parse_args()
    steps = options.steps
    flare.init()
    model, site = Net(options.width), int(flare.get_site_name().rpartition("-")[2])
    torch.manual_seed(site)
    while flare.is_running():
        model.load_state_dict(flare.receive().params)
        for _ in range(steps):
            model.zero_grad()
            loss = nn.functional.cross_entropy(
                model(torch.randn(32, 3, 32, 32)), torch.randint(10, (32,))
            )
            torch.autograd.backward(loss)
            for parameter in model.parameters():
                assert parameter.grad is not None
                parameter.data -= 0.01 * parameter.grad
        metrics, meta = {"accuracy": -loss.item()}, {"NUM_STEPS_CURRENT_ROUND": steps * site}
        flare.send(flare.FLModel(params=model.state_dict(), metrics=metrics, meta=meta))


if __name__ == "__main__":
    main()
