"""The processes of one site. The first takes part in rounds, and the rest follow it."""

import contextlib
import pickle
import threading
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from .._errors import VeilsumError
from ._model import Tensors, as_bytes, uncompiled

#: Seconds between the first rank's signs of life, far below any process group's timeout.
_HEARTBEAT = 0.2


class Ranks:
    def __init__(self, module: Any, group: "dist.ProcessGroup | None") -> None:
        if group is None and dist.is_available() and dist.is_initialized():
            module = uncompiled(module)
            is_ddp = isinstance(module, nn.parallel.DistributedDataParallel)
            group = module.process_group if is_ddp else dist.group.WORLD
        self._group = group if group is not None and dist.get_world_size(group) > 1 else None
        self.is_first = self._group is None or dist.get_rank(self._group) == 0
        self._device = torch.device("cpu")
        if self._group is not None and "gloo" not in dist.get_backend(self._group):
            self._device = next(module.parameters()).device

    @contextlib.contextmanager
    def busy(self) -> Iterator[None]:
        """Holds the other ranks while the first works, in waits too short to time out."""
        if self._group is None:
            yield
        elif self.is_first:
            is_done = threading.Event()
            heart = threading.Thread(target=self._beat, args=(is_done,), daemon=True)
            heart.start()
            try:
                yield
            finally:
                is_done.set()
                heart.join()
                self._signal(False)
        else:
            while self._signal(False):
                pass
            yield

    def share(self, value: Any) -> Any:
        """The first rank's value."""
        values = [value]
        if self._group is not None:
            dist.broadcast_object_list(values, self._source(), self._group, self._device)
        return value if self.is_first else values[0]

    def share_tensors(self, tensors: Tensors) -> None:
        for tensor in tensors.values() if self._group is not None else ():
            # Backends differ in the dtypes that they take.
            data = as_bytes(tensor.to(self._device))
            if data.numel():
                dist.broadcast(data, self._source(), self._group)
                if not self.is_first:
                    tensor.copy_(data.view(tensor.dtype).view(tensor.shape))

    def total(self, count: int) -> int:
        if self._group is None:
            return count
        dist.all_reduce(counts := torch.tensor([count], device=self._device), group=self._group)
        return int(counts)

    def _beat(self, is_done: threading.Event) -> None:
        # If a rank has died, the next signal of the main thread raises that.
        with contextlib.suppress(RuntimeError):
            while not is_done.wait(_HEARTBEAT):
                self._signal(True)

    def _signal(self, is_busy: bool) -> bool:
        flag = torch.tensor([int(is_busy)], device=self._device)
        dist.broadcast(flag, self._source(), self._group)
        return bool(flag)

    def _source(self) -> int:
        assert self._group is not None
        return dist.get_global_rank(self._group, 0)


def portable(error: BaseException) -> BaseException:
    """The error, or a stand-in if it would not reach another process."""
    with contextlib.suppress(Exception):
        copy: BaseException = pickle.loads(pickle.dumps(error))
        return copy
    return VeilsumError(f"the first rank failed with a {type(error).__name__}; see its output")
