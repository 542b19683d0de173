"""Certificates as operators make, save and renew them."""

import re
import signal
import socket
import ssl

import numpy as np
import pytest

from support import certificates
from support.cluster import eventually, run


def serve_tls(cluster, cert, key):
    cluster.launch(1, "--tls-cert", cert, "--tls-key", key)
    cluster.wait_ready(url := cluster.url(1).replace("http", "https"))
    return url


def verdict(cluster, url, ca):
    return run("check", "--federation", cluster.view(via={1: url}, ca=ca)).stdout.splitlines()[-1]


def test_tls_in_the_server_with_a_private_ca(cluster_of):
    cluster = cluster_of(clients=2).serve(only=[2, 3, 4, 5])
    ca, cert, key = certificates.issue(cluster.folder / "right")
    other_ca, _, other_key = certificates.issue(cluster.folder / "wrong")
    cluster.launch(1, "--tls-cert", cert, "--tls-key", key)
    cluster.wait_ready(url := cluster.url(1).replace("http", "https"))

    views = [
        cluster.view(via={1: url}, ca="right/ca.pem"),
        cluster.view(via={1: url}, ca=ca.read_text()),
    ]
    jobs = [
        cluster.start(client, "sum", "r", np.arange(3), file=views[client - 1]) for client in (1, 2)
    ]
    assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2

    for view in (cluster.view(via={1: url}, ca=other_ca), cluster.view(via={1: url})):
        assert re.search("FAIL  server-1 .*TLS failed", run("check", "--federation", view).stdout)
    mismatch = run(
        "serve",
        "--federation",
        cluster.file,
        "--name",
        "server-6",
        "--tls-cert",
        cert,
        "--tls-key",
        other_key,
    )
    assert "belong together" in mismatch.stderr


def test_a_self_signed_certificate_is_trusted_as_its_own_ca_and_no_other_is(lone):
    ca, cert, key = certificates.issue(lone.folder / "right", self_signed=True)
    twin, _, _ = certificates.issue(lone.folder / "twin", self_signed=True)
    url = serve_tls(lone, cert, key)
    lone.complete_round("r", file=lone.view(via={1: url}, ca=ca))
    assert re.match("FAIL .*TLS failed", verdict(lone, url, twin))
    assert re.match("FAIL .*self-signed", verdict(lone, url, None))


@pytest.mark.parametrize(
    ("flaw", "words"), [({"host": "127.0.0.2"}, "not valid for name"), ({"days": -1}, "expired")]
)
def test_a_self_signed_certificate_still_needs_its_name_and_dates(lone, flaw, words):
    ca, cert, key = certificates.issue(lone.folder / "tls", self_signed=True, **flaw)
    assert re.match(f"FAIL .*{words}", verdict(lone, serve_tls(lone, cert, key), ca))


def test_a_renewed_certificate_is_served_without_a_restart(lone):
    old_ca, cert, key = certificates.issue(lone.folder / "old")
    new_ca, new_cert, new_key = certificates.issue(lone.folder / "new")
    url = serve_tls(lone, cert, key)
    context = ssl.create_default_context(cafile=old_ca)
    context.verify_flags = ssl.VERIFY_DEFAULT
    plain = socket.create_connection(("127.0.0.1", lone.ports[1]))
    earlier = lone.enter_context(context.wrap_socket(plain, server_hostname="127.0.0.1"))

    # Half of a renewal leaves a pair that does not belong together.
    cert.write_text(new_cert.read_text(), "utf-16", newline="\r\n")
    lone.processes[1].send_signal(signal.SIGHUP)
    eventually(lambda: any(e["message"] == "keeping the old certificate" for e in lone.log(1)))
    assert verdict(lone, url, old_ca).startswith("ok")

    new_key.replace(key)
    eventually(lambda: verdict(lone, url, new_ca).startswith("ok"))
    assert verdict(lone, url, old_ca).startswith("FAIL")
    earlier.sendall(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
    assert earlier.recv(12) == b"HTTP/1.1 200"
