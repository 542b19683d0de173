"""The Dockerfile and the compose files, on the images that scripts/test-image builds."""

import contextlib
import json
import os
import shutil
import subprocess
import uuid
import warnings

import numpy as np

from support import certificates
from support.cluster import ROOT, eventually, free_port

IMAGE = "veilsum-test"
STAND_IN = "veilsum-stand-in"
COMPOSE = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def inspect(container, field):
    return call("docker", "inspect", "--format", f"{{{{{field}}}}}", container)


def remove_project(name):
    def owned(*listing):
        label = f"label=com.docker.compose.project={name}"
        return call("docker", *listing, "--quiet", "--filter", label).split()

    for container in owned("ps", "--all"):
        call("docker", "rm", "--force", "--volumes", container)
    for volume in owned("volume", "ls"):
        call("docker", "volume", "rm", volume)
    # When containers leave a network together, Docker can lose count and then refuse to remove it
    # until the engine restarts. `compose down` would fail there and leave the rest behind.
    for network in owned("network", "ls"):
        done = subprocess.run(["docker", "network", "rm", network], capture_output=True, text=True)
        if done.returncode != 0:
            assert "has active endpoints" in done.stderr, done.stderr
            warnings.warn(f"Docker keeps the empty network {network}", stacklevel=1)


@contextlib.contextmanager
def project(file, **settings):
    name = f"veilsum{uuid.uuid4().hex[:8]}"
    environment = os.environ | {"VEILSUM_IMAGE": IMAGE, "COMPOSE_PROJECT_NAME": name} | settings

    def compose(*arguments):
        return call(*COMPOSE, "-f", file, *arguments, env=environment)

    try:
        yield name, compose
    finally:
        remove_project(name)


def test_a_round_finishes_while_a_server_is_cut_off():
    with project(ROOT / "deploy/trial/compose.yaml") as (name, compose):
        compose("up", "-d")
        victim = compose("ps", "-q", "server-3")
        eventually(lambda: inspect(victim, ".State.Health.Status") == "healthy")
        assert call("docker", "exec", victim, "id", "-u") == "10001"

        compose("up", "-d", "--no-deps", "client-1", "client-2", "client-3")
        first = compose("ps", "-q", "client-1")
        status = ["docker", "exec", first, "veilsum", "status", "--json", "--round", "first"]
        status += ["--key", "/etc/veilsum/keys/client-1.key"]
        eventually(lambda: "round created" in subprocess.getoutput(f"docker logs {victim}"))
        eventually(lambda: len(json.loads(call(*status))["joined"]) == 3)
        call("docker", "network", "disconnect", f"{name}_link-3", victim)
        compose("up", "-d", "--no-deps", "client-4")

        for number in (1, 2, 3, 4):
            client = call("docker", "ps", "-aq", "--filter", f"name={name}.client-{number}")
            assert call("docker", "wait", client) == "0"
            assert call("docker", "logs", client) == "[10, 2]"
        call("docker", "stop", victim)
        assert inspect(victim, ".State.ExitCode") == "0"


def test_the_single_container_serves_a_federation_and_keeps_its_rounds(cluster_of, tmp_path):
    cluster = cluster_of(clients=2, servers=1)
    folder, port = shutil.copytree(ROOT / "deploy/single", tmp_path / "single"), free_port()
    ca, _, _ = certificates.issue(folder / "config")
    shutil.copy(cluster.file, folder / "config")
    with project(folder / "compose.yaml", PUBLISH=f"127.0.0.1:{port}") as (_, compose):
        compose("up", "-d")
        cluster.wait_ready(url := f"https://127.0.0.1:{port}")
        view = cluster.view(via={1: url}, ca=ca)
        jobs = [cluster.start(client, "sum", "r", np.arange(3), file=view) for client in (1, 2)]
        assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2

        compose("up", "-d", "--force-recreate")
        assert cluster.start(1, "fetch", "r", file=view).value().tolist() == [0, 2, 4]
        eventually(lambda: inspect(compose("ps", "-q"), ".State.Health.Status") == "healthy")


def test_the_replica_set_serves_a_round(cluster_of, tmp_path):
    cluster = cluster_of(clients=2).serve(only=[2, 3, 4, 5])
    folder, port = shutil.copytree(ROOT / "deploy/replicas", tmp_path / "replicas"), free_port()
    ca, _, _ = certificates.issue(folder / "tls")
    (folder / "config").mkdir()
    shutil.copy(cluster.file, folder / "config")
    settings = {
        "VEILSUM_NAME": "server-1",
        "DATABASE_PASSWORD": "p@ss/word",
        "PUBLISH": f"127.0.0.1:{port}",
    }
    images = {"POSTGRES_IMAGE": f"{STAND_IN}/postgres", "NGINX_IMAGE": f"{STAND_IN}/nginx"}
    with project(folder / "compose.yaml", **settings, **images) as (_, compose):
        compose("up", "-d")
        cluster.wait_ready(url := f"https://127.0.0.1:{port}")
        view = cluster.view(via={1: url}, ca=ca)
        jobs = [cluster.start(client, "sum", "r", np.arange(3), file=view) for client in (1, 2)]
        assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2
