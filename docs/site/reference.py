"""A page for each public name, from its docstring, and links to those from the manual's tables."""

import inspect
from importlib import import_module
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

_MODULES = "abcel", "abcel.plots", "abcel_models"
_ONLY_BUILT = {"Independent"}  # its methods serve the library


def public() -> dict[str, tuple[str, object]]:
    """Map each name to its module and its value."""
    return {
        name: (module.__name__, value)
        for module in map(import_module, _MODULES)
        for name in module.__all__
        if not inspect.ismodule(value := getattr(module, name))
    }


def _methods(cls: type) -> list[str]:
    """List the public ones that are ours and not scikit-learn's, with ``fit`` first."""
    names = [
        name
        for name, member in inspect.getmembers(cls, inspect.isroutine)
        if not name.startswith("_")
        and (getattr(member, "__module__", "") or "").startswith("abcel")
    ]
    return sorted(names, key=lambda name: name != "fit")


def write_pages(folder: Path) -> list[str]:
    """Write them in ``folder``/reference, and return their paths from ``folder``."""
    (folder / "reference").mkdir()
    files = []
    for name, (module, value) in public().items():
        lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
        if inspect.isclass(value):
            lines.append(f".. autoclass:: {name}")
            lines += ["   :show-inheritance:"] * issubclass(value, Exception)
            if name not in _ONLY_BUILT:
                lines += [f"\n   .. automethod:: {own}" for own in _methods(value)]
        else:
            lines.append(f".. autofunction:: {name}")
        files.append(f"reference/{name}.rst")
        (folder / files[-1]).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return files


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Link each public name in a table to its page."""
    if "measured/" in app.env.docname:  # its problems share names with our models
        return
    names = public()
    for table in tree.findall(nodes.table):
        for code in list(table.findall(nodes.literal)):
            name = code.astext().partition("(")[0]
            if name in names and isinstance(code.parent, nodes.paragraph):
                target = f"{names[name][0]}.{name}"
                link = pending_xref(refdomain="py", reftype="obj", reftarget=target, refwarn=True)
                code.replace_self(link)
                link += code
