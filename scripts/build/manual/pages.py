"""MkDocs hooks that add the pages which docs/ does not hold.

These are the README as the front page, the API reference, and a page for each file or folder of the
repository that a page links to. So the Markdown keeps links that work in the repository too.
"""

import importlib
import inspect
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[3]
DOCS, README = ROOT / "docs", ROOT / "README.md"
# Code is matched too, so that what looks like a link within it is left alone.
LINK = re.compile(r"(?s)```.*?```|`[^`\n]*`|(?<=\]\()(?P<target>[^)#:\s]+)(?=[)#])")
RELEASED = "ssvm_torch.recognizer.released"
PARTS = ("acoustic", "searcher", "aligner", "speaker_from_features")


def public_modules() -> list[str]:
    """ssvm_torch, and the packages and modules directly under it that have an `__all__`."""
    package = ROOT / "ssvm_torch"
    sources = [*package.glob("*/__init__.py"), *package.glob("[!_]*.py")]
    names = [
        source.relative_to(package).parts[0].removesuffix(".py")
        for source in sources
        if "\n__all__" in source.read_text("utf-8")
    ]
    return ["ssvm_torch", *(f"ssvm_torch.{name}" for name in sorted(names))]


def left_out(thing: object) -> list[str]:
    """A recogniser's parts, and the members that it keeps only for released programs."""
    bases = [x for x in getattr(thing, "__mro__", ()) if x.__module__ == RELEASED]
    names = {name for base in bases for name in vars(base) if not name.startswith("_")}
    return sorted(names | set(PARTS)) if bases else []


def reference_page(name: str) -> str:
    module, top = importlib.import_module(name), importlib.import_module("ssvm_torch")
    parts, above = [f"# {name}", inspect.getdoc(module) or ""], []
    for member in module.__all__:
        thing = getattr(module, member)
        if module is not top and member in top.__all__ and getattr(top, member) is thing:
            above.append(f"[`{member}`][ssvm_torch.{member}]")
            continue
        options = ""
        if not callable(thing) or inspect.getmodule(thing).__name__ in ("typing", "types"):
            options = "show_if_no_docstring: true"  # a constant or a type alias
        elif not (inspect.isclass(thing) or inspect.isroutine(thing)):
            options = "show_signature: false"  # an operator, whose source has other arguments
        elif hidden := left_out(thing):
            options = f"filters: ['!^_', '!^({'|'.join(hidden)})$']"
        parts.append(f"::: {name}.{member}" + (options and f"\n    options: {{{options}}}"))
    if above:
        parts.insert(2, f"It also exports these names of `ssvm_torch`: {', '.join(above)}.")
    return "\n\n".join(parts)


def source_page(path: Path) -> str:
    """A file's text, or the text of each file in a folder."""
    parts = [f"# {path.relative_to(ROOT)}"]
    for file in [path] if path.is_file() else sorted(path.rglob("*")):
        if file.is_file() and "__pycache__" not in file.parts:
            if file != path:
                parts.append(f"## {file.relative_to(path)}")
            text = file.read_text("utf-8", errors="replace").rstrip()
            parts.append(f"````{file.suffix[1:] or 'text'}\n{text}\n````")
    return "\n\n".join(parts)


def relinked(page: Path, sources: dict[str, Path]) -> str:
    """The page with its links made the site's. Adds the files that it links to to `sources`."""

    def relink(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        target = Path(os.path.normpath(page.parent / match["target"]))
        if target == README:
            return "index.md"
        if not (target.exists() and target.is_relative_to(ROOT)):
            return match[0]  # MkDocs reports it
        if target.is_relative_to(DOCS) and target.is_file():
            return target.relative_to(DOCS).as_posix()
        uri = f"source/{target.relative_to(ROOT).as_posix().replace('.', '_')}.md"
        sources[uri] = target
        return uri

    return LINK.sub(relink, page.read_text("utf-8"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sources: dict[str, Path] = {}
    topics = {page.name: relinked(page, sources) for page in sorted(DOCS.glob("*.md"))}
    front = relinked(README, sources)
    reference = {f"reference/{name}.md": reference_page(name) for name in public_modules()}
    for uri in topics:
        files.remove(files.src_uris[uri])
    for uri, text in {"index.md": front, **topics, **reference}.items():
        files.append(File.generated(config, uri, content=text))
    for uri, path in sources.items():
        hidden = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, uri, content=source_page(path), inclusion=hidden))
    # In the order of the README's table of pages, which has the last link to each.
    order = sorted(topics, key=lambda uri: (f"]({uri})" not in front, front.rfind(f"]({uri})")))
    config.nav = ["index.md", {"Manual": order}, {"API reference": list(reference)}]
    return files
