"""The Flower server: stock FedAvg, started by a helper that checks that the strategy fits."""

import numpy as np
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from sklearn.datasets import load_digits

import veilsum.flower

app = ServerApp()


def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord:
    images, labels = load_digits(return_X_y=True)
    weights, bias = arrays.to_numpy_ndarrays()
    guesses = (images[:400] / 16 @ weights.T + bias).argmax(axis=1)
    accuracy = float((guesses == labels[:400]).mean())
    print(f"round {number}: test accuracy {accuracy:.2%}", flush=True)
    return MetricRecord({"accuracy": accuracy})


@app.main()
def main(grid: Grid, context: Context) -> None:
    nodes = int(context.run_config["nodes"])
    strategy = FedAvg(fraction_evaluate=0)
    start = ArrayRecord([np.zeros((10, 64)), np.zeros(10)])
    rounds = int(context.run_config["rounds"])
    veilsum.flower.start(
        strategy, grid, start, num_rounds=rounds, nodes=nodes, timeout=600, evaluate_fn=evaluate
    )
