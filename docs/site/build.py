"""Build the manual as a site, in build/manual/html. It needs the extra ``docs``.

    python docs/site/build.py [--keep-tutorials]

The README is the front page, and its tables of pages are the site's contents. The reference and
the tutorials' output are those of the installed abcel. Any broken link or malformed docstring fails
the build.
"""

import argparse
import re
import shutil
from pathlib import Path

import reference
import scripts
from sphinx.cmd.build import build_main

import abcel

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
OUT = ROOT / "build" / "manual"
SOURCE = OUT / "source"
INSTALLED = Path(abcel.__file__).parents[1]  # the clone, after an editable install


def listed(text: str) -> list[tuple[str, str]]:
    """Return the title and the file of each link that begins a row of a table."""
    return re.findall(r"^\| \[(.+?)\]\((.+?)\)", text, re.MULTILINE)


def add_contents(page: Path, files: list[str], caption: str = "") -> None:
    """Put pages under ``page`` in the sidebar."""
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    names = "\n".join(str(Path(file).with_suffix("").as_posix()) for file in files)
    with page.open("a", encoding="utf-8") as text:
        text.write(f"\n```{{toctree}}\n{options}\n{names}\n```\n")


def copy_pages() -> None:
    """Copy the Markdown, with links to the README and the scripts turned to their pages."""
    shutil.copytree(ROOT / "docs", SOURCE / "docs", ignore=shutil.ignore_patterns("site"))
    shutil.copy(ROOT / "README.md", SOURCE / "index.md")
    for page in SOURCE.rglob("*.md"):
        text = page.read_text(encoding="utf-8").replace("../README.md", "../index.md")
        page.write_text(re.sub(r"(\.\./tutorials/\w+)\.py\)", r"\1.md)", text), encoding="utf-8")
    manual = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    for part in manual.split("\n### ")[1:]:
        add_contents(SOURCE / "index.md", [file for _, file in listed(part)], part.splitlines()[0])
    for page in (SOURCE / "docs" / "tutorials.md", SOURCE / "docs" / "measured" / "README.md"):
        add_contents(page, [file for _, file in listed(page.read_text(encoding="utf-8"))])


def add_tutorials(keep: bool) -> None:
    """Run those that have no results from this code, and write the page of each."""
    library = scripts.digest(*sorted(INSTALLED.glob("abcel*/**/*.py")))
    for title, file in listed((ROOT / "docs" / "tutorials.md").read_text(encoding="utf-8")):
        script = (ROOT / "docs" / file).resolve()
        results = OUT / "tutorials" / script.stem
        scripts.run(script, results, library, keep)
        scripts.write_page(script, title, results, SOURCE / "tutorials")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--keep-tutorials",
        action="store_true",
        help="keep the output of unchanged tutorials, even if the library has changed",
    )
    options = parser.parse_args()
    print(f"Documenting abcel {abcel.__version__}, from {INSTALLED}")
    for folder in (SOURCE, OUT / "html", OUT / "doctrees"):
        shutil.rmtree(folder, ignore_errors=True)
    copy_pages()
    add_tutorials(options.keep_tutorials)
    add_contents(SOURCE / "docs" / "reference.md", reference.write_pages(SOURCE / "docs"))
    folders = ["-c", HERE, "-d", OUT / "doctrees", SOURCE, OUT / "html"]
    if build_main(["--quiet", "--fail-on-warning", *map(str, folders)]):
        raise SystemExit("The manual has the faults above.")
    print(f"Open {OUT / 'html' / 'index.html'}")
