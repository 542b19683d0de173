"""A node: it holds some of the digits and trains a linear classifier on them."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from sklearn.datasets import load_digits
from sklearn.linear_model import SGDClassifier

from veilsum.flower import SecureMean

app = ClientApp(mods=[SecureMean()])


@app.train()
def train(message: Message, context: Context) -> Message:
    images, labels = load_digits(return_X_y=True)
    # Non-IID: of each digit, one node holds most. The first 400 images are the server's test set.
    index = np.arange(len(labels))
    owner = np.where(index % 4 == 0, index // 4, labels) % int(context.run_config["nodes"])
    own = (index >= 400) & (owner == int(context.node_config["partition-id"]))
    images, labels = images[own] / 16, labels[own]

    weights, bias = message.content.array_records["arrays"].to_numpy_ndarrays()
    model = SGDClassifier(
        "log_loss", learning_rate="constant", eta0=0.1, max_iter=5, tol=None, random_state=0
    )
    model.fit(images, labels, coef_init=weights, intercept_init=bias)
    arrays = ArrayRecord([model.coef_, model.intercept_])
    metrics = MetricRecord({"num-examples": len(labels), "accuracy": model.score(images, labels)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
