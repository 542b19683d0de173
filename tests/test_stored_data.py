"""Files and databases that a release wrote must open in every later one."""

import gzip
import shutil

from support.cluster import ROOT, succeed


def test_format_1_still_gives_its_round(cluster_of):
    cluster = cluster_of(clients=3, servers=2, flags=["--stragglers", 0, "--colluding-servers", 1])
    shutil.copytree(ROOT / "tests/data/format-1", cluster.folder, dirs_exist_ok=True)
    text = cluster.file.read_text()
    for server, port in cluster.ports.items():
        text = text.replace(f":{7100 + server}", f":{port}")
        packed = cluster.folder / f"server-{server}.db.gz"
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    cluster.file.write_text(text)
    cluster.serve("--retention", "90years")
    # Clients 1 and 2 sent [1, 2.5] and [3, 4], and client 3 never came.
    assert succeed("fetch", *cluster.credentials(3), "--round", "kept") == "[4, 6.5]\n"
