//! The files that `save_pretrained` writes, and what in them decides the meaning of the weights.

use serde_json::{Map, Value};

/// The files that hold a model's tensors, or their index.
pub const WEIGHTS: [&str; 5] = [
    "model.safetensors",
    "model.safetensors.index.json",
    "adapter_model.safetensors",
    "diffusion_pytorch_model.safetensors",
    "diffusion_pytorch_model.safetensors.index.json",
];

const COMPARED: [&str; 18] = [
    "config.json",
    "adapter_config.json",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
    "merges.txt",
    "vocab.json",
    "vocab.txt",
    "vocab-src.json",
    "vocab-tgt.json",
    "entity_vocab.json",
    "target_vocab.json",
    "normalizer.json",
    "tekken.json",
    "bpe.codes",
    "dict.txt",
];

/// The stems of SentencePiece's `.model` files. Other programs use that extension too.
const SENTENCEPIECE: [&str; 6] =
    ["tokenizer", "spiece", "sentencepiece", "sentencepiece.bpe", "spm", "spm_char"];

/// Loading needs these, but each site may have its own.
const COPIED: [&str; 5] = [
    "generation_config.json",
    "preprocessor_config.json",
    "video_preprocessor_config.json",
    "processor_config.json",
    "chat_template.json",
];

/// How the Python files of a model with its own code begin.
const CODE: [&str; 5] =
    ["configuration_", "modeling_", "tokenization_", "processing_", "image_processing_"];

/// These record a library's version, or how the files were loaded. The spec has the real dtypes.
const CIRCUMSTANCES: [&str; 14] = [
    "transformers_version",
    "peft_version",
    "_diffusers_version",
    "unsloth_version",
    "_commit_hash",
    "_attn_implementation_autoset",
    "auto_mapping",
    "cache_dir",
    "dtype",
    "torch_dtype",
    "inference_mode",
    "is_local",
    "local_files_only",
    "use_cache",
];

/// A fast tokenizer saves the padding and truncation of its last call.
const LAST_CALL: [&str; 9] = [
    "padding",
    "truncation",
    "max_length",
    "pad_to_multiple_of",
    "pad_token_type_id",
    "padding_side",
    "stride",
    "truncation_side",
    "truncation_strategy",
];

/// Lists that are sets in Python, where their order changes from one process to the next.
const SETS: [&str; 9] = [
    "target_modules",
    "target_modules_bd_a",
    "target_modules_bd_b",
    "target_parameters",
    "exclude_modules",
    "feedforward_modules",
    "modules_to_save",
    "additional_special_tokens",
    "extra_special_tokens",
];

/// Whether a file of this name must be equal at all clients.
pub fn is_compared(name: &str) -> bool {
    COMPARED.contains(&name)
        || name.strip_suffix(".model").is_some_and(|stem| SENTENCEPIECE.contains(&stem))
        || name.ends_with(".spm")
        || name.ends_with(".tiktoken")
}

/// Whether it goes into an output. Anything else may be a site's own, such as an optimizer's state.
pub fn is_copied(name: &str) -> bool {
    let is_code = name.ends_with(".py") && CODE.iter().any(|start| name.starts_with(start));
    is_compared(name) || COPIED.contains(&name) || is_code
}

/// The Python files that a config's `auto_map` names, as in `"my_model.MyModel"`.
pub fn code_named_by(config: &Value) -> impl Iterator<Item = String> {
    let classes = config["auto_map"].as_object().into_iter().flat_map(Map::values);
    classes
        .flat_map(|class| class.as_array().map_or(std::slice::from_ref(class), Vec::as_slice))
        .filter_map(|class| Some(format!("{}.py", class.as_str()?.split_once('.')?.0)))
}

/// Takes out of the JSON file `name` all that may differ between two copies of one model.
pub fn normalise(name: &str, value: &mut Value) {
    let Value::Object(keys) = value else { return };
    match name {
        "config.json" => normalise_config(keys),
        "adapter_config.json" => {
            normalise_config(keys);
            // Each version of PEFT adds options, and writes them even when they are off.
            keys.retain(|_, value| {
                !matches!(value, Value::Null | Value::Bool(false))
                    && !value.as_object().is_some_and(Map::is_empty)
            });
        }
        "tokenizer_config.json" | "special_tokens_map.json" => {
            keys.retain(|key, _| !LAST_CALL.contains(&key.as_str()) && !key.ends_with("_file"));
            keys.values_mut().for_each(spell_tokens);
            normalise_config(keys);
        }
        "tokenizer.json" => {
            keys.retain(|key, _| !LAST_CALL.contains(&key.as_str()));
            let merges = value.pointer_mut("/model/merges").and_then(Value::as_array_mut);
            // Before version 0.20, `tokenizers` wrote a pair as one string.
            for merge in merges.into_iter().flatten() {
                if let Some((left, right)) = merge.as_str().and_then(|pair| pair.split_once(' ')) {
                    *merge = vec![left, right].into();
                }
            }
        }
        _ => {}
    }
}

fn normalise_config(keys: &mut Map<String, Value>) {
    keys.retain(|key, _| !CIRCUMSTANCES.contains(&key.as_str()) && !key.ends_with("name_or_path"));
    for (key, value) in keys {
        match value {
            Value::Array(items) if SETS.contains(&key.as_str()) => {
                items.sort_by_cached_key(Value::to_string);
            }
            // The keys of `label2id` and of the patterns are the user's own.
            Value::Object(inner) if key != "label2id" && !key.ends_with("_pattern") => {
                normalise_config(inner);
            }
            _ => {}
        }
    }
}

/// A special token is saved as its text at first, and as an object once it has been loaded.
fn spell_tokens(value: &mut Value) {
    if let Some(text) = value.get_mut("content") {
        *value = text.take();
    } else if let Value::Array(tokens) = value {
        tokens.iter_mut().for_each(spell_tokens);
    }
}
