"""The client's errors speak of rounds and `since`, which a run's caller does not choose."""

import re

from .._errors import ExpiredError, RoundTimeoutError, VeilsumError


def advised(error: VeilsumError, run: str, step: int, is_fetch: bool, load_a_state: str) -> str:
    """The error's message, with the next step in the terms of a run."""
    if isinstance(error, ExpiredError):
        return (
            f"step {step} of run {run!r} has expired at the servers, so this site cannot catch up "
            f"by itself; {load_a_state}. If no member has got further, or this is meant to be a "
            "new run, give every site a new run name"
        )
    message, is_timeout = str(error).removesuffix("."), isinstance(error, RoundTimeoutError)
    has_other_start = re.search("starting model|different models|frozen parameters", message)
    labels = dict.fromkeys(re.findall(r'label:(.+?)(?:" matches| is (?:given|absent))', message))
    settings = [label for label in labels if label not in ("starting model", "frozen parameters")]
    has_other_cohort = "another spec" in message and "clients" in message.partition(". ")[0]
    advice = [
        (settings, f"Give all sites the same {', '.join(settings)}"),
        ("details.operation" in message, "All sites must give a weight, or none"),
        (
            has_other_start and step == 0 and not is_fetch,
            "All sites must start from one model: set the same seed before you build it, or have "
            "one site hand it to the rest",
        ),
        (
            has_other_start and step > 0 and not is_fetch,
            f"The site whose model differs should {load_a_state}",
        ),
        (
            step == 0 and not is_fetch and (is_timeout or has_other_cohort),
            f"A site that is new to a run that is under way should {load_a_state}",
        ),
        (
            is_fetch and not is_timeout and "upload was whole" not in message,
            f"If the others have gone on from step {step} of run {run!r}, and this site is new or "
            f"has another model than theirs, {load_a_state}",
        ),
        (
            is_fetch and is_timeout,
            "If too many sites have skipped this step, have all go on from their checkpoints",
        ),
        (is_timeout and not is_fetch, "If sites differ this much in speed, raise the timeout"),
        (
            "L2 norm of" in message,
            "In a run, an averager's skip does that. If such a norm is usual, raise max_norm at "
            "every site; buffers such as BatchNorm's statistics count towards it",
        ),
        (
            "round name" in message,
            "A new round name means a new run name at every site. The new run should load the "
            "latest state that any site has of this one, since a step that is repeated without a "
            "site can reveal its update",
        ),
    ]
    return ". ".join([message, *(text for applies, text in advice if applies)])
