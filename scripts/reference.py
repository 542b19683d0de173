"""Rewrites the generated pages of docs/reference from the command and the package's source.

Each page starts with an introduction that is written by hand. Everything after MARKER is replaced.
"""

import argparse
import ast
import re
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "python/veilsum"
MARKER = "<!-- scripts/reference.py generates the rest of this page. -->"

#: No variable of the caller's may show in the help, and no line of it may be wrapped.
ENVIRONMENT = {"COLUMNS": "10000"}

Definition = ast.ClassDef | ast.FunctionDef
#: Classes that users are given, and never make.
RETURNED_ONLY = ("Handle",)
EXTRAS = ("torch", "huggingface", "stats", "flower", "nvflare")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", nargs="?", default="veilsum", help="the command to describe")
    binary = shutil.which(parser.parse_args().binary) or parser.error("there is no such command")
    for name in PAGES:
        path_of(name).write_text(render(name, binary), "utf-8")


def path_of(name: str) -> Path:
    return ROOT / f"docs/reference/{name}.md"


def render(name: str, binary: str) -> str:
    """What the page should hold, given the path of the `veilsum` command."""
    introduction = path_of(name).read_text("utf-8").partition(MARKER)[0].rstrip()
    return "\n\n".join([introduction, MARKER, *PAGES[name](binary)]) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(escape_bars, line))} |" for line in lines)


def escape_bars(cell: str) -> str:
    return cell.replace("|", r"\|")


def prose(text: str) -> str:
    """Plain text as one line of Markdown, in which no asterisk starts an emphasis."""
    line = " ".join(text.split())
    return re.sub(r"(`.*?`)|\*", lambda found: found[1] or r"\*", line)


def output_of(binary: str, *arguments: str) -> str:
    return subprocess.check_output([binary, *arguments], env=ENVIRONMENT, encoding="utf-8")


def commands(binary: str, *group: str) -> Iterator[str]:
    """A section for each command, or for each that is under `group`, from its `--help`."""
    listed = re.findall(r"(?m)^  (\w+)  +(.+)", output_of(binary, *group, "--help"))
    summaries = {" ".join([*group, name]): text for name, text in listed if name != "help"}
    links = [
        (f"[`{name}`](#veilsum-{name.replace(' ', '-')})", prose(text))
        for name, text in summaries.items()
    ]
    yield table(["Command", "What it does"], links)

    first_with: dict[str, str] = {}
    for name in summaries:
        text = output_of(binary, *name.split(), "--help")
        usage, _, rest = text.partition("Usage: ")[2].partition("\n")
        yield f"{'#' * len(group)}## veilsum {name}"
        if "\nCommands:" in rest:
            yield from commands(binary, *name.split())
            continue
        yield f"```text\n{usage}\n```"
        flags = table(["Argument", "Meaning", "Default", "Variable"], arguments_in(rest))
        first = first_with.setdefault(flags, name)
        link = f"[`{first}`](#veilsum-{first.replace(' ', '-')})"
        yield flags if first == name else f"Its arguments are those of {link}."


def arguments_in(text: str) -> Iterator[list[str]]:
    """The rows for a help text, whether it describes each argument beside it or below it."""
    without_headings = re.sub(r"(?m)^\w.*:$", "", text)
    for entry in re.split(r"(?m)^ {2,6}(?=[-<\[])", without_headings)[1:]:
        argument, meaning = re.split(r"  +|\n", entry, maxsplit=1)
        if argument == "-h, --help":
            continue
        notes = dict(re.findall(r"\[(default|env): (.*?)=?\]", meaning))
        meaning = re.sub(r"\[(default|env): .*?\]", "", meaning)
        meaning = re.sub(r"\s+Possible values:", ".", meaning)
        meaning = re.sub(r"(?m)^ +- ([\w-]+): +(.*)", r"`\1`: \2.", meaning)
        variable = f"`{notes['env']}`" if "env" in notes else ""
        yield [f"`{argument}`", prose(meaning), prose(notes.get("default", "")), variable]


def metrics(binary: str) -> Iterator[str]:
    """A table of a running server's metrics, from their help lines."""
    text, rows = scrape(binary), []
    for name, meaning, kind in re.findall(r"# HELP (\w+) (.*)\n# TYPE \1 (\w+)", text):
        sample = re.search(rf"(?m)^{name}(?:_total|_count)?{{(.*)}} ", text)
        labels = re.findall(r'(\w+)="', sample[1]) if sample else []
        series = f"{name}_total" if kind == "counter" else name
        rows.append([f"`{series}`", kind, ", ".join(f"`{label}`" for label in labels), meaning])
    yield table(["Metric", "Type", "Labels", "Meaning"], rows)


def scrape(binary: str) -> str:
    """Starts a server on loopback, and returns its metrics after one request."""
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        listen, metrics_listen = (f"127.0.0.1:{probe.getsockname()[1]}" for probe in (a, b))
    with tempfile.TemporaryDirectory() as folder:
        output_of(binary, "init", folder, "--servers", "1")
        serve = [binary, "serve", "--federation", f"{folder}/federation.toml", "--name", "server-1"]
        serve += ["--listen", listen, "--metrics-listen", metrics_listen]
        with subprocess.Popen(serve, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as server:
            try:
                # A metric with labels shows them only once it has a sample.
                get_when_up(f"http://{listen}/openapi.yaml")
                return get_when_up(f"http://{metrics_listen}/metrics")
            finally:
                server.kill()


def get_when_up(url: str) -> str:
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + 60
    while True:
        try:
            with without_proxy.open(url, timeout=30) as answer:
                return str(answer.read().decode())
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def python_api(_binary: str) -> Iterator[str]:
    """A section for each exported name. The source is parsed, so nothing needs to be built."""
    errors = []
    for prefix, folder in (("", PACKAGE), *((f"{name}.", PACKAGE / name) for name in EXTRAS)):
        for file, definition in exported_from(folder):
            lines = file.read_text("utf-8").splitlines()
            if isinstance(definition, ast.FunctionDef):
                yield f"## {prefix}{definition.name}"
                yield signature(f"veilsum.{prefix}{definition.name}", definition)
                yield from docstring(definition)
            elif file.name == "_errors.py":
                errors.append(error_row(prefix, definition, lines))
            else:
                yield from class_section(prefix, definition, lines)
    yield "## Exceptions and warnings"
    yield table(["Class", "Derives from", "Meaning"], errors)


def exported_from(folder: Path) -> Iterator[tuple[Path, Definition]]:
    """The classes and functions in a package's `__all__`, in the order of their source."""
    [names] = [
        ast.literal_eval(node.value)
        for node in ast.parse((folder / "__init__.py").read_text("utf-8")).body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    ]
    for file in sorted(folder.glob("*.py")):
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, Definition) and node.name in names:
                yield file, node


def class_section(prefix: str, definition: ast.ClassDef, lines: Sequence[str]) -> Iterator[str]:
    methods = {node.name: node for node in definition.body if isinstance(node, ast.FunctionDef)}
    yield f"## {prefix}{definition.name}"
    if "__init__" in methods and definition.name not in RETURNED_ONLY:
        yield signature(f"veilsum.{prefix}{definition.name}", methods["__init__"])
    yield from docstring(definition)

    attributes = [
        [f"`{ast.unparse(node.target)}`", f"`{ast.unparse(node.annotation)}`", comment(node, lines)]
        for node in definition.body
        if isinstance(node, ast.AnnAssign) and not ast.unparse(node.target).startswith("_")
    ]
    public = [method for name, method in methods.items() if not name.startswith("_")]
    properties = [m for m in public if "property" in map(ast.unparse, m.decorator_list)]
    for getter in properties:
        kind = f"`{ast.unparse(getter.returns)}`" if getter.returns else ""
        attributes.append([f"`{getter.name}`", kind, " ".join(docstring(getter))])
    if attributes:
        yield table(["Attribute", "Type", "Meaning"], attributes)

    for method in public:
        # A method with no docstring is one that a framework calls.
        if method not in properties and ast.get_docstring(method):
            yield f"### {definition.name}.{method.name}"
            yield signature(method.name, method)
            yield from docstring(method)
    # A method that is made from another has a comment in place of a docstring.
    for node in definition.body:
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Call):
            yield f"### {definition.name}.{ast.unparse(node.targets[0])}"
            yield comment(node, lines)


def error_row(prefix: str, definition: ast.ClassDef, lines: Sequence[str]) -> list[str]:
    meaning = list(docstring(definition))
    for node in ast.walk(definition):
        if isinstance(node, ast.Assign) and isinstance(target := node.targets[0], ast.Attribute):
            meaning.append(f"`{target.attr}`: {comment(node, lines)}")
        elif isinstance(node, ast.AnnAssign):
            meaning.append(f"`{ast.unparse(node.target)}`: {comment(node, lines)}")
    bases = ", ".join(f"`{ast.unparse(base)}`" for base in definition.bases)
    return [f"`{prefix}{definition.name}`", bases, " ".join(meaning)]


def signature(name: str, function: ast.FunctionDef) -> str:
    parameters = list(parameters_of(function.args))
    has_result = function.returns is not None and function.name != "__init__"
    result = f" -> {ast.unparse(function.returns)}" if function.returns and has_result else ""
    text = f"{name}({', '.join(parameters)}){result}"
    if len(text) > 100:
        text = "\n".join([f"{name}(", *(f"    {each}," for each in parameters), f"){result}"])
    return f"```python\n{text}\n```"


def parameters_of(arguments: ast.arguments) -> Iterator[str]:
    def show(argument: ast.arg, default: ast.expr | None = None) -> str:
        return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")

    positional = [argument for argument in arguments.args if argument.arg != "self"]
    required = [None] * (len(positional) - len(arguments.defaults))
    yield from map(show, positional, [*required, *arguments.defaults])
    if arguments.vararg or arguments.kwonlyargs:
        yield "*" + (show(arguments.vararg) if arguments.vararg else "")
    yield from map(show, arguments.kwonlyargs, arguments.kw_defaults)
    if arguments.kwarg:
        yield f"**{show(arguments.kwarg)}"


def docstring(definition: Definition) -> Iterator[str]:
    """Its paragraphs as Markdown. The lists under `Args:` and `Raises:` become tables."""
    headers = {"Args:": ["Argument", "Meaning"], "Raises:": ["Raises", "When"]}
    for paragraph in (ast.get_docstring(definition) or "").split("\n\n"):
        title, _, items = paragraph.partition("\n")
        if title in headers:
            entries = (item.partition(": ") for item in re.split(r"(?m)^    (?=\S)", items)[1:])
            yield table(headers[title], [(f"`{name}`", prose(text)) for name, _, text in entries])
        elif paragraph.startswith("    "):
            yield paragraph
        else:
            yield prose(paragraph)


def comment(node: ast.stmt, lines: Sequence[str]) -> str:
    """The `#:` comment above an attribute."""
    start = end = node.lineno - 1
    while lines[start - 1].lstrip().startswith("#:"):
        start -= 1
    return prose(" ".join(line.lstrip().removeprefix("#:") for line in lines[start:end]))


PAGES: dict[str, Callable[[str], Iterator[str]]] = {
    "commands": commands,
    "metrics": metrics,
    "python": python_api,
}

if __name__ == "__main__":
    main()
