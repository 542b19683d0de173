"""The consortium guide's own commands, which change the roster under a running training loop."""

import itertools
import re

import tomllib

from support.cluster import free_port
from test_docs import bash, blocks

GUIDE = "docs/guides/consortium.md"


def test_five_sites_set_up_and_change_their_roster_while_they_train(tmp_path):
    script = "".join(blocks(GUIDE, "bash")).replace(":7300", f":{free_port()}")
    settings = {"OMP_NUM_THREADS": "1", "VEILSUM_HISTORY_DIR": ""}
    output = bash(f"set -o pipefail\n{script}", tmp_path, **settings)
    assert "north and south have the same spec, contributors and result" in output
    assert "3 colluding members before, and 4 colluding members after" in output

    def steps(site):
        found = re.findall(r"(?m)^step (\d+) with (\d)", (tmp_path / f"{site}.log").read_text())
        return {int(step): int(sites) for step, sites in found}

    own = steps("north")
    assert list(own) == list(range(len(own)))
    assert [sites for sites, _ in itertools.groupby(own.values())] == [5, 6, 5]
    for site in ("south", "east", "central", "coast", "west"):
        assert all(own.get(step, sites) == sites for step, sites in steps(site).items())
    assert min(steps("coast")) == min(step for step, sites in own.items() if sites == 6)
    assert "west has been removed from the roster" in (tmp_path / "west.log").read_text()

    def keys(party):
        clients = tomllib.loads((tmp_path / party / "federation.toml").read_text())["clients"]
        return {client["name"]: client["public_key"] for client in clients}

    assert set(keys("north")) == {"north", "south", "east", "central", "coast"}
    assert keys("north")["south"] in (tmp_path / "south/new.key").read_text()
    # The server's file is still the first, and the server was started once.
    assert "west" in keys(".") and (tmp_path / "server.log").read_text().count("listening") == 1
