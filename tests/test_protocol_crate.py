"""What is built into the protocol crate, going by Cargo's own resolution."""

import subprocess

import pytest

from support.cluster import ROOT

IO_CRATES = {"tokio", "hyper", "reqwest", "axum", "sqlx", "utoipa"}


def tree(package, edges):
    """Each crate under the package on any platform, with the features that it is built with."""
    command = ["cargo", "tree", "--locked", "--package", package, "--edges", edges]
    command += ["--target", "all", "--prefix", "none", "--format", "{lib}|{f}"]
    if package != "veilsum-protocol":
        command.append("--all-features")
    lines = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    crates = (line.removesuffix(" (*)").partition("|") for line in lines.splitlines())
    return {(name, feature) for name, _, features in crates for feature in features.split(",")}


def test_no_crate_for_io_is_under_it_even_in_its_tests():
    def io_crates(package):
        return {name.split("_")[0] for name, _ in tree(package, "normal,build,dev")} & IO_CRATES

    assert (io_crates("veilsum-protocol"), io_crates("veilsum")) == (set(), IO_CRATES)


@pytest.mark.parametrize("package", ["veilsum", "veilsum-python", "veilsum-protocol"])
def test_no_released_build_has_the_test_hooks(package):
    hooks = ("veilsum_protocol", "test-hooks")
    assert hooks in tree("veilsum", "normal,build,dev")
    released = tree(package, "normal,build")
    assert ("veilsum_protocol", "") in released and hooks not in released
