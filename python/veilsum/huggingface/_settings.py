"""The settings of a `Trainer` that all sites must share, and those that no site may have."""

import dataclasses
import hashlib
import json
import warnings
from typing import Any

from transformers import TrainerState, TrainingArguments

from .._errors import RoundWarning, SetupError

#: These say where an adapter came from or how it was loaded, and not what its tensors mean.
_LOCAL_TO_AN_ADAPTER = (
    "auto_mapping",
    "base_model_name_or_path",
    "inference_mode",
    "peft_version",
    "revision",
    "runtime_config",
)


def refuse_divergent(args: TrainingArguments, state: TrainerState, optimiser: Any) -> None:
    """Each of these would leave a site with another model than the rest."""
    stops_early = any("EarlyStopping" in str(name) for name in state.stateful_callbacks or ())
    inner = type(getattr(optimiser, "optimizer", optimiser))
    is_schedule_free = "schedule_free" in args.optim or "ScheduleFree" in inner.__name__
    causes = [
        (stops_early, "early stopping", "it would end the run at one site alone"),
        (args.load_best_model_at_end, "load_best_model_at_end", "each site would pick its own"),
        (args.auto_find_batch_size, "auto_find_batch_size", "it starts training again at one site"),
        (state.is_hyper_param_search, "a hyperparameter search", "each site picks its own trials"),
        (args.deepspeed, "DeepSpeed", "its own copy of the weights would overwrite the mean"),
        (args.fsdp, "FSDP", "no rank holds the whole model"),
        (
            is_schedule_free,
            "a schedule-free optimiser",
            "its own copy of the weights would overwrite the mean",
        ),
    ]
    for is_used, name, reason in causes:
        if is_used:
            raise SetupError(f"a federated run cannot use {name}, since {reason}; turn it off")


def labels(state: TrainerState, every: int, model: Any, processor: Any) -> dict[str, Any]:
    tokenizer = getattr(processor, "tokenizer", processor)
    has_tokenizer = hasattr(tokenizer, "get_vocab")
    if not has_tokenizer and getattr(model, "main_input_name", None) == "input_ids":
        warnings.warn(
            "the sites' tokenizers cannot be compared; give the Trainer this site's as "
            "processing_class",
            RoundWarning,
            stacklevel=2,
        )
    adapters = getattr(model, "peft_config", {})
    return {
        "max_steps": state.max_steps,
        "every": every,
        "tokenizer": _tokenizer(tokenizer) if has_tokenizer else None,
        "adapter": {name: _adapter(config) for name, config in adapters.items()},
        "id2label": getattr(getattr(model, "config", None), "id2label", None),
    }


def _tokenizer(tokenizer: Any) -> str:
    rules = {}
    if (backend := getattr(tokenizer, "backend_tokenizer", None)) is not None:
        # These two hold the options of the tokenizer's latest call.
        rules = json.loads(backend.to_str()) | {"padding": None, "truncation": None}
    parts = [rules, tokenizer.get_vocab(), tokenizer.special_tokens_map, tokenizer.chat_template]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def _adapter(config: Any) -> dict[str, Any]:
    """Defaults are left out, since each release of PEFT adds options."""
    settings = {"type": type(config).__name__}
    for field in dataclasses.fields(config):
        value, make = getattr(config, field.name), field.default_factory
        default = field.default if make is dataclasses.MISSING else make()
        if field.name not in _LOCAL_TO_AN_ADAPTER and value != default:
            settings[field.name] = value
    return settings
