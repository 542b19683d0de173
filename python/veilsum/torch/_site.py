"""A run, as every rank of a site sees it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from .. import _options
from .._client import Client
from ._model import Model
from ._outer import MakeOptimiser
from ._ranks import Ranks, portable
from ._rounds import Rounds
from ._run import Run

T = TypeVar("T")


class Site:
    def __init__(
        self,
        client: Client | None,
        module: nn.Module,
        *,
        run: str,
        outer: MakeOptimiser | None = None,
        labels: Mapping[str, Any] | None = None,
        trainable_only: bool = False,
        rejoin: bool = False,
        group: "dist.ProcessGroup | None" = None,
        **options: Any,
    ) -> None:
        exclude, same = (_options.patterns(k, options.pop(k, None)) for k in ("exclude", "same"))
        self.model = Model(module, exclude, same, trainable_only)
        self.ranks = Ranks(module, group)
        #: Only the first rank has it.
        self.run: Run | None = None
        self.completed = 0
        self._shared_writes = 0

        def set_up() -> None:
            rounds = Rounds(client, run, options)
            rounds.add_labels({} if labels is None else labels)
            self.run = Run(rounds, self.model, outer, rejoin)

        self._at_first_rank(set_up)

    def lead(self, work: Callable[[Run], T]) -> T:
        """Every rank calls it. The first does the work, and all get its model and its outcome."""

        def call() -> T:
            assert self.run is not None
            return work(self.run)

        return self._at_first_rank(call)

    def _at_first_rank(self, work: Callable[[], T]) -> T:
        value: Any = None
        error: BaseException | None = None
        # Tensors that are made in inference mode could not be changed outside it.
        with torch.inference_mode(False), torch.no_grad():
            with self.ranks.busy():
                try:
                    value = work() if self.ranks.is_first else None
                except BaseException as caught:
                    error = caught
            progress = (self.run.completed, self.run.writes) if self.run else (0, 0)
            outcome = self.ranks.share((value, error and portable(error), *progress))
            value, shared_error, self.completed, writes = outcome
            if writes != self._shared_writes:
                self.ranks.share_tensors(self.model.averaged())
                self._shared_writes = writes
        if shared_error is not None:
            raise error or shared_error
        result: T = value
        return result
