"""import-linter keeps imports from going up a layer. These keep names in their folders."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "rgnp_fast"


def private_imports(path, source):
    here = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = [*here[: len(here) + 1 - node.level], *(node.module or "").split(".")]
            names = [*module, *(alias.name for alias in node.names)]
            if module[:1] != list(here[:1]):
                yield from (n for n in names if n.startswith("_") and not n.endswith("__"))


def test_no_module_imports_another_folders_private_name():
    assert list(private_imports(PACKAGE / "nn" / "x.py", "from ..ops.a import _b")) == ["_b"]
    found = {p: list(private_imports(p, p.read_text("utf-8"))) for p in PACKAGE.rglob("*.py")}
    assert not {path: names for path, names in found.items() if names}


def asks_for_a_mesh(source):
    reads = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute))
    return any(n.attr == "mesh" and ast.unparse(n.value).endswith("domain") for n in reads)


def test_only_the_geometry_and_the_meshers_read_a_domains_mesh():
    assert asks_for_a_mesh("if pde.domain.mesh: pass")
    readers = {p for p in PACKAGE.rglob("*.py") if asks_for_a_mesh(p.read_text("utf-8"))}
    homes = PACKAGE / "geometry", PACKAGE / "solver" / "mesh"
    assert readers and not {p for p in readers if not any(map(p.is_relative_to, homes))}
