"""Softmax regression with differential privacy at two values of ε, beside no noise.

What is protected is a client's whole data set, so the noise does not shrink with more data for each
client. It shrinks with more clients, which is why this runs a small cohort and a larger one.
"""

import argparse
from dataclasses import dataclass

import numpy as np

import digits
import veilsum
from digits import Model
from train_numpy import START, accuracy, train

EPSILONS = (8.0, 2.0)
DELTA = 1e-5
#: The largest L2 norm of an update. Take it from public data or a guess, not from the updates.
CLIP = 1.0


@dataclass
class Run:
    clients: int
    #: None for a run with no noise.
    epsilon: float | None
    accuracy_by_round: list[float]


def run(federation: veilsum.LocalFederation, epsilon: float | None, rounds: int) -> Run:
    splits, test = digits.load(len(federation.clients))
    noise = epsilon and veilsum.privacy(epsilon=epsilon, rounds=rounds, delta=DELTA).noise
    model, history = START, []
    for number in range(rounds):

        def take_part(
            client: veilsum.Client, trained: Model, start: Model = model, number: int = number
        ) -> Model:
            update = {name: trained[name] - start[name] for name in start}
            return client.mean(
                update, round=f"{epsilon}/{number}", dp_clip=noise and CLIP, dp_noise=noise
            ).value

        trained = [train(model, data) if len(data[1]) else model for data in splits]
        mean = federation.run(take_part, trained)[0]
        model = {name: model[name] + mean[name] for name in model}
        history.append(accuracy(model, test))
    print(f"{len(splits)} clients, {label(epsilon)}: {history[-1]:.1%}")
    return Run(len(splits), epsilon, history)


def compare(clients: int, rounds: int) -> list[Run]:
    with veilsum.LocalFederation(clients, servers=1) as federation:
        return [run(federation, epsilon, rounds) for epsilon in (None, *EPSILONS)]


def label(epsilon: float | None) -> str:
    return "no noise" if epsilon is None else f"ε = {epsilon:g}"


def plot(cohorts: list[list[Run]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, len(cohorts), sharey=True, squeeze=False)[0]
    for axes, runs in zip(panels, cohorts, strict=True):
        for each, colour in zip(runs, ("#999999", "#0072b2", "#d55e00"), strict=True):
            percent = 100 * np.array(each.accuracy_by_round)
            rounds = range(1, len(percent) + 1)
            axes.plot(rounds, percent, "o-", markersize=4, color=colour, label=label(each.epsilon))
        axes.set(title=f"Digits, {runs[0].clients} clients", xlabel="round", ylim=(0, 100))
    panels[0].set_ylabel("test accuracy (%)")
    figure.legend(handles=panels[0].lines, loc="outside right center")
    figure.savefig(path)
    print(f"wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, nargs="+", default=[6, 60], help="cohort sizes")
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--plot", default="privacy.svg", help="where to draw accuracy by round")
    arguments = parser.parse_args()
    plot([compare(clients, arguments.rounds) for clients in arguments.clients], arguments.plot)


if __name__ == "__main__":
    main()
