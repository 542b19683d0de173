"""Runs this app on Flower's real runtime, all on loopback: a SuperLink and three SuperNodes."""

import argparse
import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import veilsum

NODES = 3
HOST = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def wait_for(port: int, log: Path) -> None:
    for _ in range(600):
        with contextlib.suppress(OSError), socket.create_connection((HOST, port)):
            return
        time.sleep(0.1)
    sys.exit(f"the SuperLink did not start:\n{log.read_text()}")


@contextlib.contextmanager
def running(command: list[str], home: Path) -> Iterator[None]:
    home.mkdir()
    environment = os.environ | {"FLWR_HOME": str(home)}
    with (home / "log").open("w") as log:
        process = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield
    finally:
        # Flower's processes start others, which share this one's group.
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
    os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
    os.environ["FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION"] = "1"
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    with contextlib.ExitStack() as stack:
        dead_links = {node: [node] for node in range(NODES)}
        folder = stack.enter_context(veilsum.LocalFederation(NODES, dead_links=dead_links)).folder
        port = free_port()
        link = ["flower-superlink", "--insecure", "--host", HOST, "--port", str(port)]
        stack.enter_context(running(link, folder / "superlink"))
        wait_for(port, folder / "superlink" / "log")
        for node in range(NODES):
            name = f"client-{node + 1}"
            config = (
                f"partition-id={node} veilsum-federation='{folder}/federation-{name}.toml' "
                f"veilsum-key='{folder}/keys/{name}.key' "
                f"veilsum-state-dir='{folder}/{name}/state'"
            )
            command = ["flower-supernode", "--insecure", "--superlink", f"{HOST}:{port}"]
            command += ["--host", HOST, "--port", str(free_port()), "--node-config", config]
            stack.enter_context(running(command, folder / name))

        (folder / "config.toml").write_text(
            f'[superlink]\ndefault = "loopback"\n'
            f'[superlink.loopback]\naddress = "{HOST}:{port}"\ninsecure = true\n'
        )
        app = ["flwr", "run", str(Path(__file__).parent), "loopback", "--stream"]
        environment = os.environ | {"FLWR_HOME": str(folder)}
        subprocess.run([*app, "-c", f"rounds={rounds}"], env=environment, check=True, timeout=900)


if __name__ == "__main__":
    main()
