"""The package keeps to what docs/architecture.md says of it."""

import ast
import re
from collections import Counter
from pathlib import Path

import dolfinx_hmr as hmr

PACKAGE = Path(hmr.__file__).parent
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
}
# Members of named tuples, DOLFINx and UFL.
FOREIGN = re.compile(r"_replace|_asdict|_fields|_cpp_object|_ufl_\w+")


def nodes(tree, kind):
    return (node for node in ast.walk(tree) if isinstance(node, kind))


def imports(module):
    """Yield what a module imports from the package, as the parts of the full name."""
    for node in nodes(TREES[module], ast.ImportFrom):
        if node.level:
            source = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            yield from ((*source, alias.name) for alias in node.names)


def test_folders_import_only_from_those_above_them():
    text = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    table = text.split("## Folders")[1].split("\n## ")[0]
    rows = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    order = [name for row in rows for name in re.findall(r"`(\w+)", row)] + ["__init__"]
    assert set(order) == {module[0] for module in TREES}
    upwards = [
        (module, name)
        for module in TREES
        for name in imports(module)
        if order.index(name[0]) > order.index(module[0])
    ]
    assert upwards == []


def test_no_file_uses_a_private_name_of_another():
    found = []
    for module, tree in TREES.items():
        attributes = list(nodes(tree, ast.Attribute))
        own = {node.name for node in nodes(tree, ast.FunctionDef)}
        own |= {
            node.attr for node in attributes if isinstance(node.ctx, ast.Store) and is_self(node)
        }
        own |= {node.id for node in nodes(tree, ast.Name) if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in attributes} - own | {name[-1] for name in imports(module)}
        private = (name for name in used if re.match("_[^_]", name) and not FOREIGN.fullmatch(name))
        found += [("/".join(module), name) for name in sorted(private)]
    assert found == []


def is_self(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id == "self"


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in TREES.values() for node in nodes(tree, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_methods_and_the_bounds_know_no_interval():
    on_intervals = {"rb_hmr", "matrix_minorant"}  # the paper's method, and the drop-in's rectangle
    found = [
        (module, name[-1])
        for module in TREES
        if module[0] in ("methods", "bounds") and module[1] not in on_intervals
        for name in imports(module)
        if name[:2] == ("spaces", "axis") or name[-1] in ("SIDES", "DX", "DY")
    ]
    assert found == []
