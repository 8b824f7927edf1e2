"""Lists the public names of a checkout, one on a line, with the arguments that each takes.

At a release, run it from the project's folder:  python -m tests.compat.surface > tests/compat/COMMIT.txt
"""

import ast
import inspect
from importlib import import_module
from pathlib import Path

PACKAGES = ("agent", "drivers", "tariffs")


def arguments(function):
    """As in `(a, b=, *, c=)`, where = marks a default. None for what has no signature of ours."""
    if isinstance(function, type) and (issubclass(function, Exception) and "__init__" not in vars(function)):
        return None
    if isinstance(function, type) and hasattr(function, "__members__"):
        return None
    if hasattr(function, "model_fields"):
        fields = function.model_fields.items()
        return ["*", *(name + ("" if field.is_required() else "=") for name, field in fields)]
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    found = []
    for parameter in parameters:
        if parameter.kind is parameter.KEYWORD_ONLY and not any(each.startswith("*") for each in found):
            found.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        found.append(stars + parameter.name + ("" if parameter.default is parameter.empty else "="))
    return found


def defined_names(body):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name, node
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                yield from ((name.id, node) for name in ast.walk(target) if isinstance(name, ast.Name))


def lines(prefix, owner, body):
    for name, node in dict(defined_names(body)).items():
        if name.startswith("_") or not hasattr(owner, name):
            continue
        value = getattr(owner, name)
        taken = None if isinstance(node, ast.Assign | ast.AnnAssign) else arguments(value)
        yield prefix + name + ("" if taken is None else f"({', '.join(taken)})")
        if isinstance(node, ast.ClassDef):
            yield from lines(f"{prefix}{name}.", value, node.body)


def surface(root):
    for path in sorted(path for package in PACKAGES for path in (root / package).rglob("*.py")):
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        if name.endswith("__main__"):
            continue
        module = import_module(name)
        yield name
        yield from (f"{name}:{each}" for each in vars(module).get("__all__", ()))
        yield from lines(f"{name}:", module, ast.parse(path.read_text()).body)


if __name__ == "__main__":
    print("\n".join(surface(Path.cwd())))
