"""Federated softmax regression in NumPy, beside plain FedAvg."""

import numpy as np

import digits
from digits import Data, Model

START: Model = {"weights": np.zeros((64, 10), np.float32), "bias": np.zeros(10, np.float32)}


def train(model: Model, data: Data) -> Model:
    images, labels = data
    weights, bias = model["weights"].copy(), model["bias"].copy()
    for _ in range(20):
        scores = images @ weights + bias
        gradient = np.exp(scores - scores.max(axis=1, keepdims=True))
        gradient /= gradient.sum(axis=1, keepdims=True)
        gradient[np.arange(len(labels)), labels] -= 1
        weights -= 0.5 * images.T @ gradient / len(labels)
        bias -= 0.5 * gradient.mean(axis=0)
    return {"weights": weights, "bias": bias}


def accuracy(model: Model, data: Data) -> float:
    images, labels = data
    return float(((images @ model["weights"] + model["bias"]).argmax(axis=1) == labels).mean())


if __name__ == "__main__":
    digits.main(START, train, accuracy)
