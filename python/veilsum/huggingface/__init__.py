"""Federated averaging for Hugging Face's `Trainer`.

callback = veilsum.huggingface.AveragingCallback(client, run="run-7", every=50, weight=len(data))
Trainer(model, args, train_dataset=data, processing_class=tokenizer, callbacks=[callback]).train()
"""

try:
    import torch as _torch  # noqa: F401
    import transformers as _transformers  # noqa: F401
except ModuleNotFoundError as _missing:
    raise ModuleNotFoundError(
        f"veilsum.huggingface needs {_missing.name}; install the extra with "
        '`pip install ".[huggingface]"` in a clone of veilsum',
        name=_missing.name,
    ) from None

from ._callback import AveragingCallback

__all__ = ["AveragingCallback"]
