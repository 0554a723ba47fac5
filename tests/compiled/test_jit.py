"""The kernel cache notices a change to anything that is compiled into a kernel."""

import ast
from pathlib import Path

import rascil_hvox
from rascil_hvox.compiled.jit import source_files

ROOT = Path(rascil_hvox.__file__).parents[1]
DECORATORS = {"kernel", "helper", "subroutine"}


def compiled_functions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and DECORATORS & set(map(ast.unparse, node.decorator_list)):
            yield node


def imported_from(tree, path):
    """The file that each name imported from the package comes from."""
    files = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("rascil_hvox")):
            folder = path.parent if node.level else ROOT
            origin = folder.joinpath(*(node.module or "__init__").split("."))
            for alias in node.names:
                source = origin / alias.name if origin.is_dir() else origin  # A whole module may be imported.
                files[alias.asname or alias.name] = source.with_suffix(".py")
    return files


def test_the_digest_covers_every_name_that_a_kernel_imports():
    checked = 0
    for path in (ROOT / "rascil_hvox").rglob("*.py"):
        tree = ast.parse(path.read_text())
        origins = imported_from(tree, path)
        covered = source_files(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for function in compiled_functions(tree):
            names = {node.id for line in function.body for node in ast.walk(line) if isinstance(node, ast.Name)}
            for name in names & origins.keys():
                assert origins[name] in covered, f"{name} in {function.name} of {path.name}"
                checked += 1
    assert checked > 100
