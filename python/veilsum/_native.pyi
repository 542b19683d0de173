from collections.abc import Callable
from pathlib import Path
from typing import Any

from ._arrays import Flat

__version__: str

class Client:
    def __init__(self, federation: Path, key: Path, state_dir: Path | None) -> None: ...
    @property
    def name(self) -> str: ...
    def run(
        self,
        operation: str,
        round: str,
        tensors: list[Flat],
        settings: dict[str, Any],
        report: Callable[[list[tuple[str, bool]], bool], None],
    ) -> tuple[list[Flat], str]: ...

class LocalFederation:
    def __init__(
        self,
        clients: int,
        scheme: tuple[int, int, int | None, int],
        format: int | None,
        colluding_clients: int | None,
    ) -> None: ...
    @property
    def folder(self) -> Path: ...
    def stop(self) -> None: ...

def budget(known: float, is_noise: bool, rounds: int, delta: float) -> str: ...
def excluded(names: list[str], patterns: list[str]) -> set[str]: ...
def main(arguments: list[str]) -> int: ...
