import ast
import contextlib
import itertools
import os
import subprocess
import threading
import uuid

import pytest

pytest.register_assert_rewrite("support")
os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
os.environ |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_OFFLINE": "1"}


@pytest.fixture(scope="session", autouse=True)
def state_dir(tmp_path_factory):
    """Keeps clients' journals and logs out of the home folder."""
    os.environ["VEILSUM_STATE_DIR"] = str(tmp_path_factory.mktemp("state"))
    os.environ["VEILSUM_HISTORY_DIR"] = str(tmp_path_factory.mktemp("history"))


@pytest.fixture(scope="session", autouse=True)
def one_parser_at_a_time():
    """Lets threads call `np.load`, which parses its header with `ast`.

    Some Pythons, 3.11.7 among them, share the parser's depth between threads and raise SystemError
    if a garbage collection switches threads in mid-parse. JAX adds a hook that makes it do so.
    """
    parse, lock = ast.parse, threading.RLock()

    def parse_alone(*arguments, **options):
        with lock:
            return parse(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ast, "parse", parse_alone)
        yield


@pytest.fixture
def cluster_of(tmp_path):
    """Makes federations whose processes end with the test."""
    from support.cluster import Cluster

    with contextlib.ExitStack() as stack:
        numbers = itertools.count()
        yield lambda **options: stack.enter_context(
            Cluster(tmp_path / str(next(numbers)), **options)
        )


@pytest.fixture
def consortium_of(tmp_path):
    """Makes one federation as `veilsum federation new` does, with a folder for each site."""
    from support.consortium import Consortium

    with contextlib.ExitStack() as stack:
        yield lambda names=("north", "south", "east"), **options: stack.enter_context(
            Consortium(tmp_path, names, **options)
        )


@pytest.fixture(scope="module")
def side_by_side(request, tmp_path_factory):
    """Starts all the selected tests of a module at once, for those that mostly wait."""
    from support.side_by_side import started

    with started(request, tmp_path_factory) as outcomes:
        yield outcomes


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """A test that `side_by_side` has started is awaited, and not called again."""
    if outcomes := pyfuncitem.funcargs.get("side_by_side"):
        outcomes[pyfuncitem].result()
        return True


@pytest.fixture
def lone(cluster_of):
    """One server, not yet started, and two clients. A round there has no spare link."""
    return cluster_of(servers=1, clients=2)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Six running servers and three clients, shared by tests that leave the servers alone."""
    from support.cluster import Cluster

    with Cluster(tmp_path_factory.mktemp("shared")) as cluster:
        yield cluster.serve()


@pytest.fixture(scope="session")
def trio(tmp_path_factory):
    """The same with one server."""
    from support.cluster import Cluster

    with Cluster(tmp_path_factory.mktemp("trio"), servers=1) as cluster:
        yield cluster.serve()


@pytest.fixture(scope="session")
def format_1(tmp_path_factory):
    """Six servers in format 1, for tests of what protocol 1 does differently."""
    from support.cluster import FORMAT_1, Cluster

    with Cluster(tmp_path_factory.mktemp("format-1"), flags=FORMAT_1) as cluster:
        yield cluster.serve()


@pytest.fixture(scope="session")
def pair():
    """Two Python clients and one server in this process, for tests of what a call takes."""
    from support.clients import Clients

    with Clients(2, servers=1) as pair:
        yield pair


@pytest.fixture(scope="session")
def pair_in_format_1():
    from support.clients import Clients

    with Clients(2, servers=2, colluding_servers=1) as pair:
        yield pair


@pytest.fixture(scope="session")
def three():
    """As `pair`, with the fewest clients that differential privacy takes."""
    from support.clients import Clients

    with Clients(3, servers=1) as three:
        yield three


@pytest.fixture
def name():
    """A round name that no other test uses."""
    return uuid.uuid4().hex


@pytest.fixture
def postgres():
    """The URL of an empty database."""
    server = os.environ.get("VEILSUM_TEST_POSTGRES")
    assert server, "run this under scripts/with-postgres"
    database = f"test_{uuid.uuid4().hex}"
    subprocess.run(["psql", f"{server}/postgres", "-qc", f"CREATE DATABASE {database}"], check=True)
    return f"{server}/{database}"


def build_released(commit):
    from support.cluster import ROOT

    return subprocess.check_output([ROOT / "scripts/build-released", commit], text=True).strip()


@pytest.fixture(scope="session")
def released():
    """The path of the first released binary, which speaks protocol 1."""
    return build_released("5394774")


@pytest.fixture(scope="session")
def released_2():
    """That of the second, which speaks protocol 2 as well."""
    return build_released("f2552a3")
