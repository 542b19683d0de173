"""One member of a federation."""

import functools
import json
import os
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, TypeVar

from . import _native, _options
from ._call import Call
from ._errors import InputError, VeilsumError
from ._handle import in_background
from ._report import Reporter
from ._result import Result

T = TypeVar("T")
Field = Literal["m61", "m31"]
Downlink = Literal["merged", "paper"]

#: Set by a caller that corrects a refused input and calls again, so that nobody is told of it.
is_retried: ContextVar[bool] = ContextVar("is_retried", default=False)
#: Set around a round that only compares settings, which a privacy budget then lets pass.
holds_no_data: ContextVar[bool] = ContextVar("holds_no_data", default=False)


class Client:
    """The client of a federation file that holds a key file.

    Calls block until the round ends, with the GIL released; Ctrl-C leaves the round. They read the
    caller's arrays where they are, and stop if those change meanwhile. A client can be shared
    between threads, pickled, and used after a fork.

    It keeps a journal for each round in `state_dir`, so that after a crash or a timeout the same
    call again takes the round up. The default is `VEILSUM_STATE_DIR`, or else the platform's state
    folder. Never copy or restore that folder.

    Args:
        history_dir: Where it logs every call, for `veilsum history`. The default is
            `VEILSUM_HISTORY_DIR`, or else the state folder's path with `-history` added.
        require_history: Send nothing if that log cannot be written, as with
            `VEILSUM_REQUIRE_HISTORY=1`. Otherwise one warning is logged.
        dp_budget: Refuse a round without noise, and one that would take all this member's rounds
            past this epsilon. A budget in `VEILSUM_DP_BUDGET` holds as well.
        dp_delta: The delta of `dp_budget`. The default is `VEILSUM_DP_DELTA`, or else 1e-5.
    """

    def __init__(
        self,
        federation: str | os.PathLike[str],
        key: str | os.PathLike[str],
        state_dir: str | os.PathLike[str] | None = None,
        *,
        history_dir: str | os.PathLike[str] | None = None,
        require_history: bool = False,
        dp_budget: float | None = None,
        dp_delta: float | None = None,
    ) -> None:
        self._site = _options.site(history_dir, require_history, dp_budget, dp_delta)
        folder = None if state_dir is None else _options.path("state_dir", state_dir)
        self._paths = (_options.path("federation", federation), _options.path("key", key), folder)
        self._by_process = {os.getpid(): _native.Client(*self._paths, self._site)}

    @property
    def name(self) -> str:
        """This client's name in the federation file."""
        return self._native().name

    def mean(
        self,
        value: T,
        *,
        round: str | int,
        weight: float | None = None,
        field: Field | None = None,
        bound: float | None = None,
        max_weight: float | None = None,
        clip: bool = False,
        dequantise: bool = False,
        dp_clip: float | None = None,
        dp_noise: float | None = None,
        cohort: Sequence[str] | None = None,
        min_clients: int | None = None,
        grace: float = 10,
        timeout: float | None = 600,
        downlink: Downlink = "merged",
        exclude: str | Sequence[str] | None = None,
        same: str | Sequence[str] | None = None,
        same_file: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
        since: Any = None,
        max_norm: float | None = None,
        bits: Literal[16] | None = None,
        inplace: bool = False,
    ) -> Result[T]:
        """Adds `value` to a round and returns the contributors' mean.

        Args:
            value: An array, tensor, table or number, or any nesting of dicts, lists and tuples.
            round: The round's name, the same at every client. A name works for one input only.
            weight: This client's weight, such as its sample count. All clients give one, or none.
                Servers do not learn it, but the other clients can work out the weights.
            field: "m31" (4 bytes a symbol) or "m61" (8); by default the smaller that will do.
            bound: The largest |value| of any client. Format 2 measures the ranges without it.
            max_weight: The largest weight of any client.
            clip: Clip values that are out of range instead of refusing them.
            dequantise: With a weight, move each float at random by up to half its last place.
                Without that, a member can solve the sum for two others' values. A federation file
                with `dequantise = true` does it whatever the call says.
            dp_clip: For differential privacy: `value` is scaled down to this L2 norm. All of it is
                protected as one, so it should be an update and not a model. Its keys, index and
                shapes get no noise, and must not depend on the data.
            dp_noise: The sum's noise is at least this times `dp_clip`; see `veilsum.privacy`.
            cohort: The clients of this round; the whole roster by default.
            min_clients: The fewest contributors to finish with; the whole cohort by default.
            grace: Seconds to wait for the rest once `min_clients` are there.
            timeout: Seconds that the whole round may take; None waits for ever.
            downlink: "paper" downloads by the paper's method.
            exclude: Patterns such as "*.bn?.*". Tensors whose names match are not sent, and come
                back untouched. Nested keys are joined with dots.
            same: Patterns of labels, such as "classes_". They are not added, come back untouched,
                and must be equal at all clients. The name of a list or dict stands for all in it.
            same_file: Files that must be equal at all clients. They are matched by their names,
                and JSON is compared by value.
            since: A copy of the model that all clients began from, which must be equal at all of
                them. The update from it is sent, and the result is that model plus the mean.
            max_norm: The largest L2 norm of a client's floats, less `since`. A client above it
                declines the round and gets an error, or with `clip` is scaled down to it.
            bits: With 16, long float tensors take two bytes a value and not four. That suits
                bfloat16, and updates under `since`.
            inplace: Write the result into the NumPy arrays and torch tensors of `value`, once it
                has passed every check. No memory is then needed for a second model.
        """
        options = {
            "weight": weight,
            "field": field,
            "bound": bound,
            "max_weight": max_weight,
            "clip": clip,
            "dequantise": dequantise,
            "dp_clip": dp_clip,
            "dp_noise": dp_noise,
            "cohort": cohort,
            "min_clients": min_clients,
            "grace": grace,
            "timeout": timeout,
            "downlink": downlink,
            "exclude": exclude,
            "same": same,
            "same_file": same_file,
            "max_norm": max_norm,
            "bits": bits,
            "inplace": inplace,
        }
        return self._run("mean", round, value, since, options)

    def sum(
        self,
        value: T,
        *,
        round: str | int,
        field: Field | None = None,
        bound: float | None = None,
        clip: bool = False,
        dp_clip: float | None = None,
        dp_noise: float | None = None,
        cohort: Sequence[str] | None = None,
        min_clients: int | None = None,
        grace: float = 10,
        timeout: float | None = 600,
        downlink: Downlink = "merged",
        exclude: str | Sequence[str] | None = None,
        same: str | Sequence[str] | None = None,
        same_file: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
        max_norm: float | None = None,
        bits: Literal[16] | None = None,
        inplace: bool = False,
    ) -> Result[T]:
        """Adds `value` to a round and returns the contributors' sum. See `mean` for the options.

        Integers are summed exactly. A dtype is widened only if the sum does not fit in it.
        """
        options = {
            "field": field,
            "bound": bound,
            "clip": clip,
            "dp_clip": dp_clip,
            "dp_noise": dp_noise,
            "cohort": cohort,
            "min_clients": min_clients,
            "grace": grace,
            "timeout": timeout,
            "downlink": downlink,
            "exclude": exclude,
            "same": same,
            "same_file": same_file,
            "max_norm": max_norm,
            "bits": bits,
            "inplace": inplace,
        }
        return self._run("sum", round, value, None, options)

    #: Starts `mean` in the background with the same arguments, and returns its `Handle`.
    start_mean = in_background(mean)
    #: The same for `sum`.
    start_sum = in_background(sum)

    def fetch(
        self,
        round: str | int,
        *,
        like: Any = None,
        grace: float = 10,
        timeout: float | None = 600,
        downlink: Downlink = "merged",
        exclude: str | Sequence[str] | None = None,
        same: str | Sequence[str] | None = None,
        same_file: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
        since: Any = None,
    ) -> Result[Any]:
        """Gets the result of a round whose cohort this client is in, without adding to it.

        The value takes the structure and types of `like`, or else is a dict of NumPy arrays.
        What `exclude` matches is taken from `like`. If a call of this client was cut short after
        an upload, this finishes its part; otherwise it hurries nobody and `grace` has no effect.

        A round with `since` needs the same `since` here. It also stands in for `like`, if it has
        the round's tensors and no others.
        """
        options = {
            "grace": grace,
            "timeout": timeout,
            "downlink": downlink,
            "exclude": exclude,
            "same": same,
            "same_file": same_file,
        }
        return self._run("fetch", round, like, since, options)

    def decline(self, round: str | int, *, reason: str = "") -> bool:
        """Tells the others that this client stays out of a round, so that they do not wait for it.

        If too few are left, their calls raise `DeclinedError`. Servers can read the `reason`. A
        later `mean` or `sum` of this client under the same name cancels the notice.

        Returns False if the servers are of a release that cannot pass the notice on. Once this
        client has uploaded, it is too late, and a `RoundError` says so.
        """
        name, reason = _options.round_name(round), _options.text("reason", reason)
        return self._native().decline(name, reason, Reporter(self.name, round, stacklevel=2))

    def withdraw(self, round: str | int | None = None) -> int:
        """Withdraws the rounds that this client has created and no other has come to.

        It takes those with the name `round`, or else all, and returns their number. They no longer
        count against the servers' limits, and their names can still be used.
        """
        name = None if round is None else _options.round_name(round)
        return self._native().withdraw(name, Reporter(self.name, round, stacklevel=2))

    def __repr__(self) -> str:
        return f"Client({self.name!r})"

    def __reduce__(self) -> tuple[Callable[..., "Client"], tuple[Path, Path, Path | None]]:
        return functools.partial(Client, **self._site), self._paths

    def _native(self) -> _native.Client:
        # A forked child must not use, or close, its parent's connections.
        if os.getpid() not in self._by_process:
            self._by_process[os.getpid()] = _native.Client(*self._paths, self._site)
        return self._by_process[os.getpid()]

    def _run(
        self, operation: str, round: str | int, value: Any, since: Any, options: dict[str, Any]
    ) -> Result[Any]:
        native, name = self._native(), _options.round_name(round)
        # With differential privacy, nothing that is posted may depend on the data.
        is_private = any(options.get(key) is not None for key in ("dp_clip", "dp_noise"))
        tells_refusal = not (operation == "fetch" or is_private or is_retried.get())
        reporter = Reporter(self.name, round, stacklevel=3)
        try:
            call = Call(operation, value, since, options, native.format)
        except VeilsumError as error:
            tells = tells_refusal and isinstance(error, InputError)
            native.reject(operation, name, tells, reporter)
            raise
        settings = call.settings | {"tells_refusal": tells_refusal}
        settings["holds_no_data"] = holds_no_data.get()
        reporter.warn(call.doubts)
        with call.explaining_errors():
            with reporter:
                tensors, text = native.run(operation, name, call.tensors, settings, reporter)
            summary = json.loads(text)
            # A filter may turn a warning into an error, and nothing is written in place after one.
            reporter.warn(summary.pop("warnings", []) + self._doubts(operation, round, summary))
            value, doubts = call.finish(tensors, summary)
        reporter.warn(doubts)
        traffic = summary.pop("traffic")
        return Result(
            value, bytes_sent=traffic["sent"], bytes_received=traffic["received"], **summary
        )

    def _doubts(self, operation: str, round: str | int, summary: dict[str, Any]) -> list[str]:
        doubts = []
        if operation != "fetch" and not summary["contributed"]:
            doubts.append(
                f"{self.name} was left out of round {round!r}; the result is over the others"
            )
        if summary["suspects"]:
            suspicion = f"suspect {', '.join(summary['suspects'])} of sending wrong data"
            doubts.append(
                f"{suspicion}, or of being sent it by a contributor; the result passed its check"
            )
        return doubts
