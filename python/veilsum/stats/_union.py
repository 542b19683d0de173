"""The items that enough sites have, found through sums without showing which sites those are.

Sites count their items in the buckets of a hash table, and then sum the items of each bucket that
has enough. A bucket with one item holds a multiple of it. The rest try again with another hash.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._errors import FitError
from ._rounds import Rounds
from ._types import Arrays, Ints

_ATTEMPTS = 40
_MIN_BUCKETS, _AMPLE_BUCKETS, _MAX_BUCKETS = 1 << 9, 1 << 16, 1 << 22
#: The most items that the buckets have room for, with each site's counted separately.
MAX_ITEMS = _MAX_BUCKETS // 4


def buckets_of(items: Ints, attempt: int = 0, buckets: int = _MIN_BUCKETS) -> Arrays:
    """What `union` sums first. A caller can save a round by summing it with something else."""
    slots, checks = _slots(items, attempt, buckets), np.zeros(buckets, np.int64)
    np.add.at(checks, slots, _checked(items)[:, -1])
    return {"holders": np.bincount(slots, minlength=buckets), "checks": checks}


def union(rounds: Rounds, step: str, items: Ints, quorum: int, sums: Arrays | None = None) -> Ints:
    """Each row of `items` is a different item, as numbers of 32 bits."""
    found, buckets, sites = [items[:0]], _MIN_BUCKETS, len(rounds.settings.sites)
    for attempt in range(_ATTEMPTS):
        slots, own = _slots(items, attempt, buckets), buckets_of(items, attempt, buckets)
        if attempt or sums is None:
            sums = rounds.sum(f"buckets of {step}", **own)
        holders = sums["holders"]
        left, wanted = int(holders.sum()), np.flatnonzero(holders >= quorum)
        is_sent = holders[slots] >= quorum
        if not 0 <= left <= MAX_ITEMS:
            break
        # If every site has the same items in those buckets, each knows them already.
        if all((sums[name][wanted] == sites * own[name][wanted]).all() for name in own):
            return np.concatenate([*found, items[is_sent]])
        if 2 * np.count_nonzero(holders) <= buckets:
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


def _slots(items: Ints, attempt: int, buckets: int) -> Ints:
    return (_hashes(items, attempt) % np.uint64(buckets)).astype(np.int64)


def _checked(items: Ints) -> Ints:
    """With a hash at the end of each, by which a sum of different items is told from one item."""
    hashes = _hashes(items, _ATTEMPTS)
    halves = [hashes >> np.uint64(32), hashes & np.uint64(0xFFFFFFFF)]
    return np.column_stack([items, *(half.astype(np.int64) for half in halves)])


def _hashes(items: Ints, salt: int) -> NDArray[np.uint64]:
    positions = np.arange(1, items.shape[1] + 1) + (salt << 16)
    words = pd.util.hash_array((items + (positions << 32)).ravel()).reshape(items.shape)
    return np.asarray(words.sum(axis=1, dtype=np.uint64))
