"""Run one script a step at a time, in the current folder, and record what each step gives.

    python running.py SCRIPT RECORD

A step begins at each comment in the first column. The record is JSON, with the comment, the code,
the printed text and the new pictures of each step.
"""

import ast
import contextlib
import io
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType


def steps(source: str) -> Iterator[tuple[str, str, int]]:
    """Yield each step's comment and code, and the number of lines before that code."""
    lines, tree = source.splitlines(), ast.parse(source)
    has_docstring = ast.get_docstring(tree) is not None
    start = end = (tree.body[0].end_lineno or 0) if has_docstring else 0
    comment: list[str] = []
    for statement in tree.body[has_docstring:]:
        # Looking only between statements leaves alone the comments in strings and functions.
        if above := [n for n in range(end, statement.lineno) if lines[n].startswith("#")]:
            yield " ".join(comment), "\n".join(lines[start:end]), start
            comment, start = [lines[n].lstrip("# ") for n in above], above[-1] + 1
        end = statement.end_lineno or end
    yield " ".join(comment), "\n".join(lines[start:]), start


def run(script: Path) -> list[dict]:
    """Run the script as the main program."""
    main, record, seen = ModuleType("__main__"), [], set[Path]()
    main.__file__, sys.argv, sys.path[0] = str(script), [str(script)], str(script.parent)
    sys.modules["__main__"] = main
    warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
    for comment, code, before in steps(script.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile("\n" * before + code, str(script), "exec"), vars(main))
        new = sorted(set(Path().glob("*.png")) - seen, key=lambda path: path.stat().st_mtime_ns)
        seen.update(new)
        output, pictures = printed.getvalue().rstrip(), [path.name for path in new]
        record.append({"comment": comment, "code": code, "output": output, "pictures": pictures})
    return record


if __name__ == "__main__":
    script, record = map(Path, sys.argv[1:])
    record.write_text(json.dumps(run(script)), encoding="utf-8")
