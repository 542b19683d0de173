"""The hashes of labels and of a starting model, written from docs/protocol.md."""

import struct

from .page_member import digest

PACKING = {"float16": "e", "float32": "f", "float64": "d"}


def be64(number):
    return number.to_bytes(8, "big")


def encoded(value):
    match value:
        case None | True | False:
            return {None: b"n", True: b"t", False: b"f"}[value]
        case int() | float() if value % 1 == 0 and abs(value) < 2**127:
            return b"i" + int(value).to_bytes(16, "big", signed=True)
        case float():
            return b"d" + struct.pack(">d", value) if value == value else b"n"
        case str():
            return b"s" + be64(len(value.encode())) + value.encode()
        case list():
            return b"a" + be64(len(value)) + b"".join(map(encoded, value))
    entries = (encoded(key) + encoded(value[key]) for key in sorted(value, key=str.encode))
    return b"o" + be64(len(value)) + b"".join(entries)


def label_hashes(name, labels):
    return {
        key: digest(b"veilsum/2 same", name.bytes, encoded(v)).hex() for key, v in labels.items()
    }


def start_hash(name, tensors):
    """Of tensors with one dimension, each given as its dtype and its values."""
    parts = [b"veilsum/2 since", name.bytes]
    for tensor, (dtype, values) in sorted(tensors.items()):
        parts += [be64(len(tensor.encode())), tensor.encode(), be64(1), be64(len(values))]
        parts += [struct.pack(f"<{len(values)}{PACKING[dtype]}", *values)]
    return digest(*parts)
