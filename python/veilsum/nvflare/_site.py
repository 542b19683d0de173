"""The settings that a site keeps for itself, beyond the reach of a job."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nvflare.apis.fl_constant import FLContextKey
from nvflare.apis.fl_context import FLContext

from .._client import Client
from .._errors import SetupError

_PATHS = ("federation", "key", "state_dir", "history_dir")
_OPTIONS = ("cohort", "min_clients", "grace", "timeout")


@dataclass(frozen=True)
class Site:
    client: Client
    #: Keywords of `Client.mean`.
    options: dict[str, Any]
    #: What tells this job from every other, and is the same at all sites.
    job: str

    @classmethod
    def of(cls, fl_ctx: FLContext) -> "Site":
        workspace = fl_ctx.get_prop(FLContextKey.WORKSPACE_OBJECT)
        file = Path(workspace.get_site_config_dir()) / "veilsum.json"
        settings = _read(file)
        paths: dict[str, Any] = {
            key: file.parent / settings[key].replace("{site}", fl_ctx.get_identity_name())
            for key in _PATHS
            if key in settings
        }
        job = str(fl_ctx.get_job_id())
        if fl_ctx.get_prop(FLContextKey.SIMULATE_MODE):
            job += f"-{_simulation(fl_ctx, Path(workspace.get_root_dir()).parent)}"
        return cls(Client(**paths), {k: settings[k] for k in _OPTIONS if k in settings}, job)


def _read(file: Path) -> dict[str, Any]:
    sample = '{"federation": "federation.toml", "key": "site.key"}'
    try:
        settings = json.loads(file.read_bytes())
    except OSError as error:
        raise SetupError(
            f"cannot read {file} ({error.strerror}); put the site's settings there, as in {sample}"
        ) from None
    except ValueError:
        settings = None
    if not isinstance(settings, dict):
        raise SetupError(f"{file} is not a JSON object; write one such as {sample}")
    if unknown := sorted(settings.keys() - {*_PATHS, *_OPTIONS}):
        raise SetupError(f"{file} has {unknown}, but takes only {', '.join(_PATHS + _OPTIONS)}")
    for key in _PATHS:
        if not isinstance(settings.get(key, "" if key.endswith("_dir") else None), str):
            raise SetupError(f'{file} needs a path under "{key}", as in {sample}')
    return settings


def _simulation(fl_ctx: FLContext, root: Path) -> int:
    """When the simulator deployed this job. It gives all jobs the same id."""
    arguments = fl_ctx.get_prop(FLContextKey.ARGS)
    sites = len(list(root.glob(f"*/{fl_ctx.get_job_id()}/meta.json"))) - 1
    # "0,[1,2]" is two groups of GPUs. With several groups, each has one thread.
    groups = re.sub(r"\[.*?\]", "", arguments.gpu or "").count(",") + 1
    if (at_once := groups * arguments.threads) < sites:
        remedy = f"{sites} threads" + (" and one group of GPUs" if groups > 1 else "")
        raise SetupError(
            f"the simulator runs {at_once} of {sites} sites at a time, and a secure mean "
            f"needs them all at once; give it {remedy}"
        )
    return (root / "server" / str(fl_ctx.get_job_id()) / "meta.json").stat().st_mtime_ns
