"""The items that enough sites have, found through sums without showing which sites those are.

Sites count their items in the buckets of a hash table, and then sum the items of each bucket that
has enough. A bucket with one item holds a multiple of it. The rest try again with another hash.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._errors import FitError
from ._rounds import Rounds
from ._types import Ints

_ATTEMPTS = 40
_MIN_BUCKETS, _AMPLE_BUCKETS, _MAX_BUCKETS = 1 << 10, 1 << 16, 1 << 22
#: The most items that the buckets have room for, with each site's counted separately.
MAX_ITEMS = _MAX_BUCKETS // 4


def union(rounds: Rounds, step: str, items: Ints, quorum: int) -> Ints:
    """Each row of `items` is a different item, as numbers of 32 bits."""
    found, buckets = [items[:0]], _MIN_BUCKETS
    for attempt in range(_ATTEMPTS):
        slots = (_hashes(items, attempt) % np.uint64(buckets)).astype(np.int64)
        own = np.bincount(slots, minlength=buckets)
        holders = rounds.sum(f"buckets of {step}", holders=own)["holders"]
        left, wanted = int(holders.sum()), np.flatnonzero(holders >= quorum)
        if not 0 <= left <= MAX_ITEMS:
            break
        if 2 * np.count_nonzero(holders) <= buckets:
            is_sent = holders[slots] >= quorum
            table = np.zeros((len(wanted), items.shape[1] + 2), np.int64)
            np.add.at(table, np.searchsorted(wanted, slots[is_sent]), _checked(items[is_sent]))
            table = rounds.sum(step, items=table)["items"]
            single = table[:, :-2] // holders[wanted, None]
            is_single = (_checked(single) * holders[wanted, None] == table).all(axis=1)
            found.append(single[is_single])
            if is_single.all():
                return np.concatenate(found)
            items = items[~np.isin(slots, wanted[is_single])]
            left -= int(holders[wanted[is_single]].sum())
        buckets = max(_MIN_BUCKETS, min(left * left, _AMPLE_BUCKETS), 4 * left)
    raise FitError(
        f"the sites have over a million {step} between them, or one has sent false ones; round or "
        "group the values"
    )


def _checked(items: Ints) -> Ints:
    """With a hash at the end of each, by which a sum of different items is told from one item."""
    hashes = _hashes(items, _ATTEMPTS)
    halves = [hashes >> np.uint64(32), hashes & np.uint64(0xFFFFFFFF)]
    return np.column_stack([items, *(half.astype(np.int64) for half in halves)])


def _hashes(items: Ints, salt: int) -> NDArray[np.uint64]:
    hashes = np.full(len(items), salt + 1, np.uint64)
    for words in items.T.astype(np.uint64):
        hashes = pd.util.hash_array(pd.util.hash_array(hashes) + words + np.uint64(1))
    return hashes
