"""A filter for NVFlare's server, which keeps every result as it arrives."""

import pickle
import uuid
from pathlib import Path

from nvflare.apis.filter import Filter
from nvflare.apis.shareable import ReservedHeaderKey


class Recorder(Filter):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def process(self, shareable, fl_ctx):
        site = fl_ctx.get_peer_context()
        record = {
            "site": site.get_identity_name(),
            "task": shareable.get_header(ReservedHeaderKey.TASK_NAME),
            "round": shareable.get_cookie("contribution_round"),
            "code": shareable.get_return_code(),
            "dxo": shareable.get("DXO"),
            "text": repr([shareable, site.get_all_public_props()]),
        }
        (Path(self.folder) / uuid.uuid4().hex).write_bytes(pickle.dumps(record))
        return shareable
