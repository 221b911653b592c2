"""Makes the README the site's first page. MkDocs calls these two hooks."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

README = Path(__file__).parent.parent / "README.md"
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:|#)([^)]+)\)")


def on_files(files: Files, config: Any) -> Files:
    text = LINK.sub(lambda link: f"[{link[1]}](../{link[2]})", README.read_text(encoding="utf-8"))
    files.append(File.generated(config, "index.md", content=text.replace("](../docs/", "](")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link to a file of the repository that is no part of the site becomes that file's path."""

    def inside(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.file.src_uri), link[2]))
        return (
            link[0] if path.startswith("docs/") else link[1] if path in link[1] else f"{link[1]} (`{path}`)"
        )

    return LINK.sub(inside, markdown)
