"""Runs a module's tests in threads, while pytest still selects and reports each by itself.

Such a test may take its parameters, `name`, `cluster_of`, and fixtures of the module or session.
"""

import contextlib
import inspect
import itertools
import uuid
from concurrent.futures import ThreadPoolExecutor

from .cluster import Cluster

#: With more, the processes that start together could miss each other's grace on two cores.
AT_ONCE = 8


@contextlib.contextmanager
def started(request, tmp_path_factory):
    """Gives a future for each selected test of the module that `request` is for."""
    items = [item for item in request.session.items if item.parent is request.node]
    # Shared servers are started first, since pytest sets fixtures up in one thread only.
    calls = {
        item: (item.function, _arguments(item, request), tmp_path_factory.mktemp("case"))
        for item in items
    }
    pool = ThreadPoolExecutor(AT_ONCE)
    try:
        yield {item: pool.submit(_run, *call) for item, call in calls.items()}
    finally:
        pool.shutdown(cancel_futures=True)


def _arguments(item, request):
    known = {"name": uuid.uuid4().hex, "cluster_of": None}
    known |= item.callspec.params if hasattr(item, "callspec") else {}
    wanted = inspect.signature(item.function).parameters
    return {key: known[key] if key in known else request.getfixturevalue(key) for key in wanted}


def _run(test, arguments, folder):
    with contextlib.ExitStack() as stack:
        numbers = itertools.count()

        def cluster_of(**options):
            return stack.enter_context(Cluster(folder / str(next(numbers)), **options))

        test(**arguments | ({"cluster_of": cluster_of} if "cluster_of" in arguments else {}))
