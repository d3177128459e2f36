"""Lets mkdocs follow the links that leave docs/, so that the pages read the same in a checkout."""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#]+")
OUTSIDE = "README.md", "CONTRIBUTING.md", "examples/README.md"


def _place(path: Path) -> str:
    """Where a file or folder of the checkout stands in the site."""
    path = path / "README.md" if path.is_dir() else path
    if path == ROOT / "README.md":
        return "index.md"
    return path.relative_to(DOCS if DOCS in path.parents else ROOT).as_posix()


def on_files(files: Files, config: Any) -> Files:
    for page in [*DOCS.glob("*.md"), *(ROOT / source for source in OUTSIDE)]:
        for path in [page, *((page.parent / t).resolve() for t in LINK.findall(page.read_text()))]:
            if path.is_file() and not files.get_file_from_path(_place(path)):
                files.append(File.generated(config, _place(path), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder, here = Path(page.file.abs_src_path).parent, Path(page.file.src_uri).parent
    return LINK.sub(
        lambda link: os.path.relpath(_place((folder / link[0]).resolve()), here), markdown
    )
