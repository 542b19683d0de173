"""Runs what the manual says to run."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

from support import certificates
from support.cluster import BINARY, ROOT, free_port, run, succeed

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


def test_the_readmes_example_prints_what_it_says(capsys):
    exec(example := blocks("README.md", "python")[0], {})
    assert capsys.readouterr().out == example.rpartition("# ")[2] == "[3. 3. 3.]\n"


def test_the_commands_that_need_no_federation(tmp_path):
    script = "".join(blocks("docs/setups.md", "sh") + blocks("docs/privacy.md", "sh"))
    output = bash(script, tmp_path)
    assert all(figure in output for figure in re.findall(r"\d+\.\d{5,}", script))
    files = [file.read_text() for file in tmp_path.glob("*/federation.toml")]
    assert sorted(text.count("[[servers]]") for text in files if "format = 2" in text) == [1, 4, 6]


def test_the_commands_that_take_part_in_a_round(cluster_of):
    cluster = cluster_of(servers=1, clients=7).serve()
    commands = [block for page in PAGES for block in blocks(page, "sh") if "veilsum mean" in block]
    assert len(commands) == 3

    def take_part(client):
        (folder := cluster.folder / str(client) / "keys").mkdir(parents=True)
        shutil.copy(cluster.file, folder.parent)
        shutil.copy(cluster.key(client), folder / "client-1.key")
        update = {name: np.full(2, client, "f4") for name in ("embed.w", "a.bn1.mean", "w")}
        save_file(update, folder.parent / "update.safetensors")
        bash("".join(commands), folder.parent)
        return load_file(folder.parent / "mean.safetensors")["w"].tolist()

    with ThreadPoolExecutor(7) as pool:
        assert list(pool.map(take_part, range(1, 8))) == [[4, 4]] * 7


def test_the_federation_files_template_loads_once_it_has_keys(tmp_path):
    template = blocks("docs/reference.md", "toml")[0].partition("[[clients]]")[0]
    entries = [succeed("keygen", "--out", tmp_path / f"{name}.key") for name in ("north", "south")]
    (file := tmp_path / "federation.toml").write_text(template + "".join(entries))
    certificates.issue(tmp_path)[0].rename(tmp_path / "north-ca.pem")
    succeed("token", "--federation", file, "--key", tmp_path / "north.key", "--server", "server-1")


def test_the_notebook_example(capsys):
    exec(blocks("docs/python.md", "python")[1], {})
    assert capsys.readouterr().out == "[1.5 1.5 1.5]\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / path if path else page).read_text()
        titles = [re.sub(r"[^\w -]", "", title) for title in re.findall(r"(?m)^#+ (.*)", text)]
        assert not anchor or anchor in [title.lower().replace(" ", "-") for title in titles], anchor


def test_the_files_and_tests_that_contributors_are_sent_to_exist():
    paper, guide = ((ROOT / f"docs/{page}.md").read_text() for page in ("paper", "development"))
    paths = [f"src/protocol/{file}" for file in re.findall(r"`([\w/]+\.rs)`", paper)]
    paths += re.findall(r"`((?:src|python|kernels|tests|scripts)/[\w/.-]+)`", guide)
    assert len(paths) > 30 and [path for path in paths if not (ROOT / path).exists()] == []
    source = "".join(file.read_text() for file in (ROOT / "src").rglob("*.rs"))
    tests = re.findall(r"`([a-z_]{20,})`", paper)
    assert tests and [test for test in tests if f"fn {test}(" not in source] == []


def test_the_reference_has_every_server_flag():
    flags = set(re.findall(r"--[a-z-]+", run("serve", "--help").stdout)) - {"--help"}
    assert {flag for flag in flags if flag not in (ROOT / "docs/reference.md").read_text()} == set()
