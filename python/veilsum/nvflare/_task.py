"""What NVFlare's server has asked of a site, noted before training can change it."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

import numpy as np
from nvflare.apis.dxo import DXO, DataKind, MetaKey, from_shareable
from nvflare.apis.fl_constant import FLContextKey
from nvflare.apis.fl_context import FLContext
from nvflare.apis.shareable import ReservedHeaderKey, Shareable
from nvflare.app_common.app_constant import AppConstants

from .._arrays import flatten
from .._errors import SetupError
from . import _tensors
from ._failures import Refusal
from ._site import Site

#: The headers of a task that training code sees. The result repeats them.
_HEADERS = (
    AppConstants.START_ROUND,
    AppConstants.CURRENT_ROUND,
    AppConstants.NUM_ROUNDS,
    AppConstants.VALIDATE_TYPE,
)


class Options(NamedTuple):
    """The arguments of `SecureMean`."""

    since: bool = True
    max_norm: float | None = None
    clip: bool = False
    bits: Literal[16] | None = None

    @classmethod
    def checked(cls, since: Any, max_norm: Any, clip: Any, bits: Any) -> "Options":
        if not (isinstance(since, bool) and isinstance(clip, bool)):
            raise SetupError("SecureMean takes True or False for since and for clip")
        if max_norm is not None and not (_tensors.is_real(max_norm) and 0 < max_norm < math.inf):
            raise SetupError("max_norm takes a positive number")
        if clip and max_norm is None:
            raise SetupError("clip scales an update down to max_norm; give that too")
        if bits not in (None, 16):
            raise SetupError("bits takes 16 or None")
        return cls(since, None if max_norm is None else float(max_norm), clip, bits and 16)

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._asdict().items())


class Task:
    """One task at one site, from its arrival to its result."""

    def __init__(self, data: Shareable, fl_ctx: FLContext, site: Site, options: Options) -> None:
        self.id, self.site, self.options = fl_ctx.get_prop(FLContextKey.TASK_ID), site, options
        name = fl_ctx.get_prop(FLContextKey.TASK_NAME)
        model = _model(name, data)
        self.headers = {k: data.get_header(k) for k in _HEADERS if data.get_header(k) is not None}
        content = {key: value for key, value in data.items() if key != ReservedHeaderKey.HEADERS}
        #: All sites must have the same, or the server could send the others a task with a known
        #: answer. The job's id keeps veilsum's servers from testing a guess at a small model.
        self.digest = _digest([site.job, content, self.headers])
        # Cross-site evaluation sends several models and no round number.
        number = self.headers.get(AppConstants.CURRENT_ROUND, self.digest[:16])
        parts = ("nvflare", site.job, data.get_cookie(ReservedHeaderKey.WORKFLOW), name, number)
        self.round = "/".join(quote(str(part), safe="") for part in parts)
        # A quantised model has the right names and shapes, but training starts from other values.
        is_plain = model.get_meta_prop(MetaKey.PROCESSED_ALGORITHM) is None
        is_kept = options.since and model.data_kind == DataKind.WEIGHTS and is_plain
        #: A copy, since training code may be handed the task's own arrays.
        self.start: dict[str, Any] = {
            key: _tensors.copy(value)
            for key, value in (model.data.items() if is_kept else ())
            if _tensors.is_tensor(value)
        }
        self.has_result = False
        #: What the filter has returned in the result's place.
        self.reply: Shareable | None = None


def _model(name: str, data: Shareable) -> DXO:
    try:
        dxo = from_shareable(data)
    except ValueError:
        dxo = None
    is_named = dxo is not None and dxo.get_meta_prop(MetaKey.SUBMIT_MODEL_NAME)
    is_named = is_named or data.get_header(AppConstants.SUBMIT_MODEL_NAME)
    if is_named or name == AppConstants.TASK_SUBMIT_MODEL:
        raise Refusal("it asks for this site's own model; evaluate the server's models only")
    # Such tasks also set up the workflows that send their data past all filters, as XGBoost does.
    if dxo is None or dxo.data_kind not in (DataKind.WEIGHTS, DataKind.WEIGHT_DIFF):
        raise Refusal(
            f"the task {name!r} brings no model to train or evaluate, so its result has no mean; "
            "use FedAvg or FedOpt, or run this job without SecureMean"
        )
    return dxo


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes | memoryview]:
    """An encoding that is the same in every process. Order counts, since training code sees it."""
    yield type(value).__name__.encode()
    if _tensors.is_tensor(value) and not isinstance(value, int | float):
        _, dtype, shape, data = flatten("task", value)
        yield f"{dtype}{shape}".encode()
        yield data.data
    elif isinstance(value, np.ndarray):
        yield from _pieces(value.tolist())
    elif isinstance(value, Mapping | list | tuple):
        yield str(len(value)).encode()
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(item)
    elif isinstance(value, set | frozenset):
        yield from _pieces(sorted(map(_digest, value)))
    elif hasattr(value, "__dict__") and not isinstance(value, str | Enum):
        yield from _pieces(vars(value))
    else:
        yield repr(value).encode()
