"""Runs what the manual says to run."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

import reference
import veilsum
from support import certificates
from support.cluster import BINARY, ROOT, eventually, free_port, run, succeed

PAGES = [ROOT / "README.md", ROOT / "protocol/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FEDERATION, STUDY = "docs/guides/federation.md", "docs/guides/study.md"


def section(page, title):
    """The text under a heading, up to the next one of its level or above."""
    pattern = rf"(?ms)^(#+) {re.escape(title)}\n(.*?)(?=^(?!\1#)#+ |\Z)"
    return re.search(pattern, (ROOT / page).read_text())[2]


def blocks(page, language, title=None):
    text = section(page, title) if title else (ROOT / page).read_text()
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


@contextlib.contextmanager
def started(script, folder, **settings):
    """A shell that runs `script`. Whatever it has started ends with the context."""
    path = f"{Path(BINARY).parent}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path} | settings
    options = {"cwd": folder, "env": environment, "text": True, "start_new_session": True}
    with subprocess.Popen(["bash", "-e", "-c", script], stdout=subprocess.PIPE, **options) as shell:
        try:
            yield shell
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


def bash(script, folder, **settings):
    with started(script, folder, **settings) as shell:
        assert shell.wait(200) == 0
        return shell.stdout.read()


def six_ports():
    return next(
        ports[0]
        for ports in iter(lambda: [free_port() for _ in range(6)], None)
        if ports[5] == ports[0] + 5
    )


@pytest.mark.parametrize("flag", ["--format 2", "--format 1"])
def test_the_curl_walk_through(tmp_path, flag):
    script = "\n".join(blocks("docs/curl.md", "bash")).replace("--format 2", flag)
    output = bash(script, tmp_path, PORT=str(six_ports()))
    assert output.endswith("".join(blocks("docs/curl.md", "text")))


def test_the_trial_with_processes(tmp_path):
    script = "".join(blocks("docs/guides/first-steps.md", "bash")).replace(
        "init trial", f"init trial --base-port {six_ports()}"
    )
    assert "[4, 6.5]\n" in bash(script, tmp_path)
    assert (tmp_path / "sum.json").read_text() == "[4, 6.5]\n"


def test_the_rehearsal_of_three_members_as_written(tmp_path):
    title = "Rehearse on one machine"
    script = "".join(blocks(FEDERATION, "bash", title))
    # The guide's port is outside those that other tests use. This fails if something else has it.
    socket.create_server(("127.0.0.1", int(re.search(r"127.0.0.1:(\d+)", script)[1]))).close()
    # Unbuffered, `print` writes a line's end by itself, and the members' lines can run together.
    output = bash(script, tmp_path, PYTHONUNBUFFERED="")

    fingerprints = re.findall(r"federation rehearsal \(file (\w{32})\)", output)
    assert len(fingerprints) == 3 and len(set(fingerprints)) == 1
    assert output.count("Weighted means are dequantised.") == 3
    for member in ("north", "south", "west"):
        assert f"accepts {member})" in output
        mean = json.loads((tmp_path / member / "mean.json").read_text())
        assert mean == pytest.approx([3.75, 37.5], rel=1e-12)
        assert blocks(FEDERATION, "text", title)[0].replace("north got", f"{member} got") in output


def test_the_federation_on_real_hosts_as_written(tmp_path):
    """Each party has a folder of its own, and gets only the files that the guide sends it."""
    keygen, certify, write, serve, check, *rounds = blocks(FEDERATION, "bash", "Set up real hosts")
    members, address = ["north", "south", "west"], {"HOST": "localhost", "PORT": str(free_port())}
    for party in [*members, "operator"]:
        (tmp_path / party).mkdir()

    def at(party, script):
        own = {"MEMBER": party, "VEILSUM_STATE_DIR": str(tmp_path / party / "state")}
        return bash(script, tmp_path / party, **address, **own)

    def at_every_member(script):
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(at, members, [script] * 3))

    def send(file, *receivers):
        for receiver in receivers:
            shutil.copy(tmp_path / file, tmp_path / receiver)

    at_every_member(keygen)
    at("operator", certify)
    send("operator/ca.pem", *members)
    for file in ("south/south.entry", "west/west.entry"):
        send(file, "north")
    address["FINGERPRINT"] = re.search(r"fingerprint +(\w+)", at("north", write))[1]
    send("north/federation.toml", "operator")

    with started(serve, tmp_path / "operator"):
        file = tmp_path / "operator/federation.toml"
        eventually(lambda: run("check", "--federation", file).returncode == 0)
        reports = at_every_member(check)
        assert all(f"(file {address['FINGERPRINT']})" in report for report in reports)
        assert all(
            "dequantised" in report and "ok    server-1 https" in report for report in reports
        )
        by_command, by_python = map(at_every_member, rounds)
    for output in by_command:
        assert json.loads(output.splitlines()[0]) == pytest.approx([1, 10], rel=1e-12)
    assert by_python == ["['west', 'north', 'south']\n"] * 3


def test_the_private_ca_recipe(cluster_of):
    cluster = cluster_of()
    [recipe] = blocks(FEDERATION, "bash", "2. The operator gets a certificate")
    bash(recipe, cluster.folder, HOST="localhost")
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
    example = blocks("README.md", "python")[0]
    # Ten long steps end where the hundred short ones do, and an unoptimised build is slow.
    exec(example.replace("steps(100)", "steps(10)").replace("0.05", "0.5"), {})
    assert capsys.readouterr().out == example.rpartition("# ")[2] == "3.0\n"
    guides = blocks("docs/guides/training.md", "python", "Average a model")[0].partition("\n\n")[2]
    assert textwrap.indent(guides, "    ") in example


def test_the_commands_that_need_no_federation(tmp_path):
    pages = ["reference/federation-file", "reference/differential-privacy", "guides/protection"]
    script = "".join(block for page in pages for block in blocks(f"docs/{page}.md", "sh"))
    output = bash(script, tmp_path)
    assert all(figure in output for figure in re.findall(r"\d+\.\d{5,}", script))
    files = [file.read_text() for file in tmp_path.glob("*/federation.toml")]
    assert sorted(text.count("[[servers]]") for text in files if "format = 2" in text) == [1, 4, 6]


def test_the_commands_that_take_part_in_a_round(cluster_of):
    cluster = cluster_of(servers=1, clients=7).serve()
    commands = [block for page in PAGES for block in blocks(page, "sh") if "veilsum mean" in block]
    assert len(commands) == 4

    def take_part(client):
        (folder := cluster.folder / str(client)).mkdir()
        shutil.copy(cluster.file, folder)
        shutil.copy(cluster.key(client), folder / "north.key")
        update = {name: np.full(2, client, "f4") for name in ("embed.w", "a.bn1.mean", "w")}
        save_file(update, folder / "update.safetensors")
        for name, value in [("base", 0), ("trained", 2 * client)]:
            (folder / name).mkdir()
            (folder / name / "config.json").write_text("{}")
            save_file({"w": np.full(2, value, "f4")}, folder / name / "model.safetensors")
        bash("".join(commands), folder)
        results = ["mean.safetensors", "merged/model.safetensors"]
        return [load_file(folder / result)["w"].tolist() for result in results]

    with ThreadPoolExecutor(7) as pool:
        assert list(pool.map(take_part, range(1, 8))) == [[[4, 4], [8, 8]]] * 7


def test_the_federation_files_template_loads_once_it_has_keys(tmp_path):
    template = blocks("docs/reference/federation-file.md", "toml")[0].partition("[[clients]]")[0]
    entries = [succeed("keygen", "--out", tmp_path / f"{name}.key") for name in ("north", "south")]
    (file := tmp_path / "federation.toml").write_text(template + "".join(entries))
    certificates.issue(tmp_path)[0].rename(tmp_path / "north-ca.pem")
    succeed("token", "--federation", file, "--key", tmp_path / "north.key", "--server", "server-1")


def test_the_example_of_declining(cluster_of):
    cluster, page = cluster_of(servers=1, clients=2).serve(), "docs/reference/checks.md"
    shutil.copy(cluster.key(1), cluster.folder / "north.key")
    bash("".join(blocks(page, "sh")), cluster.folder)
    with pytest.raises(veilsum.DeclinedError, match="no new data"):
        cluster.client(2).sum(np.ones(1), round="epoch-9")


def test_the_notebook_example(capsys):
    exec(blocks("docs/guides/first-steps.md", "python")[0], {})
    assert capsys.readouterr().out == "[1.5 1.5 1.5]\n"


def test_the_study_example_prints_what_its_guide_shows(tmp_path):
    [command] = [block for block in blocks(STUDY, "sh") if "analyse.py" in block]
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    output = bash(command.splitlines()[-1], tmp_path)
    shown = blocks(STUDY, "text")
    assert len(shown) == 2 and all(block in output for block in shown)
    assert "Log-rank p" in (tmp_path / "survival.svg").read_text()


def test_the_study_guides_code_runs_at_five_sites(tmp_path):
    import matplotlib

    matplotlib.use("agg")
    code = "".join(blocks(STUDY, "python"))

    def take_part(client, file):
        scope = {"client": client}
        own = re.sub(r"(?m)^client = .*", "", code).replace("patients.csv", str(file))
        # pyplot is not safe in threads, so one site draws.
        own = own if client.name == "client-1" else re.sub(r"(?m)^curves.plot.*", "", own)
        exec(own.replace("survival.png", str(tmp_path / "survival.png")), scope)
        return scope["fit"].params.tolist()

    with veilsum.LocalFederation(clients=5, servers=1) as federation:
        first, *others = federation.run(take_part, sorted(ROOT.glob("examples/study/*.csv")))
    assert others == [first] * 4 and (tmp_path / "survival.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / path if path else page).read_text(errors="replace")
        titles = [re.sub(r"[^\w -]", "", title) for title in re.findall(r"(?m)^#+ (.*)", text)]
        assert not anchor or anchor in [title.lower().replace(" ", "-") for title in titles], anchor


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_readme_and_the_guides_stay_short():
    def words(page):
        return len(page.read_text().split())

    readme = words(ROOT / "README.md")
    assert readme <= 900
    guides = {page.stem: words(page) for page in (ROOT / "docs/guides").glob("*.md")}
    assert guides.pop("study") <= 1000 and guides.pop("consortium") <= 1000
    assert readme + sum(guides.values()) <= 9000


def test_other_pages_only_link_to_format_1():
    def mentions_it(page):
        written = page.read_text().partition(reference.MARKER)[0]
        return re.search(r"(?i)(format|protocol)[ =]+1\b", re.sub(r"\[.*?\]\(.*?\)", "", written))

    others = [page for page in PAGES if page.name not in ("format-1.md", "development.md")]
    assert [page.name for page in others if mentions_it(page)] == []


def test_the_messages_that_troubleshooting_quotes_exist():
    files = [
        file for folder in (ROOT / "src", *ROOT.glob("*/src")) for file in folder.rglob("*.rs")
    ]
    source = re.sub(r"\\\n\s*", "", "".join(file.read_text() for file in files))
    page = (ROOT / "docs/guides/troubleshooting.md").read_text()
    quoted = re.findall(r"(?m)^\| `(.*?)` \|", page) + re.findall(
        r"`((?:[a-z']+ ){2,}[a-z]+)`", page
    )
    assert len(quoted) > 15 and [message for message in quoted if message not in source] == []


def test_the_files_and_tests_that_contributors_are_sent_to_exist():
    paper, guide = ((ROOT / f"docs/{page}.md").read_text() for page in ("paper", "development"))
    paths = [f"protocol/src/{file}" for file in re.findall(r"`([\w/]+\.rs)`", paper)]
    paths += re.findall(r"`((?:src|protocol|python|kernels|tests|scripts)/[\w/.-]+)`", guide)
    assert len(paths) > 30 and [path for path in paths if not (ROOT / path).exists()] == []
    files = [*(ROOT / "src").rglob("*.rs"), *(ROOT / "protocol/src").rglob("*.rs")]
    source = "".join(file.read_text() for file in files)
    tests = re.findall(r"`([a-z_]{20,})`", paper)
    assert tests and [test for test in tests if f"fn {test}(" not in source] == []


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_generated_pages_match_the_code(name):
    advice = "to regenerate the page, run `python scripts/reference.py PATH_OF_A_NEW_VEILSUM`"
    assert reference.path_of(name).read_text() == reference.render(name, BINARY), advice


def test_the_reference_has_every_server_flag():
    flags = set(re.findall(r"--[a-z-]+", run("serve", "--help").stdout)) - {"--help"}
    listed = section("docs/reference/commands.md", "veilsum serve")
    assert {flag for flag in flags if f"| `{flag}" not in listed} == set()
