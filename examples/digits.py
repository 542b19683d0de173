"""What the examples share: scikit-learn's digits split unevenly, and FedAvg run two ways."""

import argparse
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import veilsum

Data = tuple[NDArray[np.float32], NDArray[np.int64]]
Model = dict[str, Any]

CLIENTS = 6
#: From this round on, the last client is gone.
DROPOUT_ROUND = 8


def load(clients: int = CLIENTS) -> tuple[list[Data], Data]:
    """Each client's data, and a test set. Every digit is spread unevenly over the clients."""
    images, labels = load_digits(return_X_y=True)
    images = (images / 16).astype(np.float32)
    x, test_x, y, test_y = train_test_split(images, labels, test_size=0.25, random_state=0)
    rng = np.random.default_rng(0)
    owners = np.empty(len(y), int)
    for digit in range(10):
        shares = rng.dirichlet([0.3] * clients)
        owners[y == digit] = rng.choice(clients, (y == digit).sum(), p=shares)
    return [(x[owners == c], y[owners == c]) for c in range(clients)], (test_x, test_y)


def compare(
    start: Model,
    train: Callable[[Model, Data], Model],
    accuracy: Callable[[Model, Data], float],
    rounds: int,
) -> tuple[list[float], list[float]]:
    """Test accuracy by round, for secure and for plain FedAvg over the same contributors."""
    splits, test = load()
    secure, plain = start, start
    history: tuple[list[float], list[float]] = ([], [])
    dead_links = {client: [client % 6] for client in range(CLIENTS)}
    # Each client would report its dead link in every round.
    logging.getLogger("veilsum").setLevel(logging.ERROR)
    with veilsum.LocalFederation(CLIENTS, dead_links=dead_links) as federation:
        for number in range(1, rounds + 1):

            def take_part(
                client: veilsum.Client, update: Model, data: Data, number: int = number
            ) -> veilsum.Result[Model] | None:
                if number >= DROPOUT_ROUND and client is federation.clients[-1]:
                    return None
                return client.mean(
                    update, round=number, weight=len(data[1]), min_clients=CLIENTS - 1, grace=0.5
                )

            result = federation.run(take_part, [train(secure, data) for data in splits], splits)[0]
            assert result is not None
            secure = result.value

            names = [client.name for client in federation.clients]
            present = [splits[names.index(name)] for name in result.contributors]
            plain = fedavg([train(plain, data) for data in present], [len(y) for _, y in present])
            history[0].append(accuracy(secure, test))
            history[1].append(accuracy(plain, test))
            print(
                f"round {number:2}: secure {history[0][-1]:.2%}, plain {history[1][-1]:.2%}, "
                f"dropped {result.dropped}"
            )
    return history


def fedavg(updates: list[Model], weights: list[int]) -> Model:
    pairs = list(zip(updates, weights, strict=True))
    return {name: sum(u[name] * (w / sum(weights)) for u, w in pairs) for name in updates[0]}


def main(
    start: Model, train: Callable[[Model, Data], Model], accuracy: Callable[[Model, Data], float]
) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--plot", default="accuracy.svg", help="where to draw accuracy by round")
    arguments = parser.parse_args()
    plot(*compare(start, train, accuracy, arguments.rounds), arguments.plot)


def plot(secure: list[float], plain: list[float], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    rounds = range(1, len(secure) + 1)
    axes.plot(rounds, 100 * np.array(plain), color="#bbbbbb", linewidth=5, label="plain FedAvg")
    axes.plot(rounds, 100 * np.array(secure), "o-", markersize=4, label="veilsum, links cut")
    axes.axvline(DROPOUT_ROUND, color="#d55e00", linestyle=":", label="one client drops out")
    axes.set(xlabel="round", ylabel="test accuracy (%)", xticks=rounds[1::2])
    axes.set_title(f"Digits, {CLIENTS} clients with non-IID data")
    axes.legend(loc="lower right")
    figure.savefig(path)
    print(f"wrote {path}")
