"""Adds the README, the examples and a few other files to the site. MkDocs calls these two hooks."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
# Each of these pages of the site is made from a file outside docs/.
ORIGINS = {
    "index.md": "README.md",
    "flights.md": "async_topk/_data/README.md",
    **{f"examples/{path.stem}.md": f"examples/{path.name}" for path in ROOT.glob("examples/*.py")},
}
PAGES = {origin: page for page, origin in ORIGINS.items()}
RELATIVE_LINK = re.compile(r"\]\((?!https?:)(?P<path>[^)#]+)(?P<anchor>#[^)]*)?\)")


def on_files(files: Files, config: Any) -> Files:
    for page, origin in ORIGINS.items():
        text = (ROOT / origin).read_text(encoding="utf-8")
        if origin.endswith(".py"):
            text = f"# `{origin}`\n\n```python\n{text}```\n"
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written to work in the repository, and this points them at the site's pages."""
    here = page.file.src_uri
    folder = posixpath.dirname(ORIGINS.get(here, f"docs/{here}"))

    def in_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder, link["path"]))
        target = PAGES.get(path, path.removeprefix("docs/"))
        return f"]({posixpath.relpath(target, posixpath.dirname(here) or '.')}{link['anchor'] or ''})"

    return RELATIVE_LINK.sub(in_site, markdown)
