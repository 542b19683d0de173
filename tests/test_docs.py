"""Runs what the manual says to run."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from support.cluster import BINARY, ROOT, free_port, run

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def bash(script, folder, **settings):
    environment = os.environ | {"PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}"} | settings
    options = {"cwd": folder, "env": environment, "text": True, "start_new_session": True}
    with subprocess.Popen(["bash", "-e", "-c", script], stdout=subprocess.PIPE, **options) as shell:
        try:
            assert shell.wait(200) == 0
            return shell.stdout.read()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


def six_ports():
    return next(
        ports[0]
        for ports in iter(lambda: [free_port() for _ in range(6)], None)
        if ports[5] == ports[0] + 5
    )


@pytest.mark.parametrize("flags", ["", "--format 2"])
def test_the_curl_walk_through(tmp_path, flags):
    script = "\n".join(blocks("docs/curl.md", "bash")).replace(
        "init byhand", f"init byhand {flags}"
    )
    output = bash(script, tmp_path, PORT=str(six_ports()))
    assert output.endswith("".join(blocks("docs/curl.md", "text")))


def test_the_trial_with_processes(tmp_path):
    script = blocks("docs/deployment.md", "bash")[0].replace(
        "init trial", f"init trial --base-port {six_ports()}"
    )
    assert "[4, 6.5]\n" in bash(script, tmp_path)
    assert (tmp_path / "sum.json").read_text() == "[4, 6.5]\n"


def test_the_private_ca_recipe(cluster_of):
    cluster = cluster_of()
    bash(blocks("docs/deployment.md", "bash")[1], cluster.folder, HOST="localhost")
    cluster.launch(
        1,
        "--tls-cert",
        cert := cluster.folder / "cert.pem",
        "--tls-key",
        cluster.folder / "key.pem",
    )
    cluster.wait_ready(url := f"https://localhost:{cluster.ports[1]}")
    assert (
        "ok    server-1"
        in run("check", *cluster.credentials(1, cluster.view(via={1: url}, ca="ca.pem"))).stdout
    )
    probes = [
        run("probe", "--listen", f"0.0.0.0:{cluster.ports[n]}", "--tls-cert", cert) for n in (1, 2)
    ]
    assert [probe.returncode for probe in probes] == [0, 1]


def test_the_notebook_example(capsys):
    exec(blocks("docs/python.md", "python")[1], {})
    assert capsys.readouterr().out == "[1.5 1.5 1.5]\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_server_flag():
    flags = set(re.findall(r"--[a-z-]+", run("serve", "--help").stdout)) - {"--help"}
    assert {flag for flag in flags if flag not in (ROOT / "docs/reference.md").read_text()} == set()
