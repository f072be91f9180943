"""The examples of the README and the docs, each page run from an empty folder."""

import re
import shlex

import pytest
import typer
from helpers import ROOT

import lmi
import robustmpc as rm
from benchmarks.gtfs import write_feed
from robustmpc import metro
from robustmpc.cases.loading import MODELS, _keys
from robustmpc.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "papers").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def blocks(page):
    return re.findall(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def has_examples(page):
    return any(kind == "python" or "robustmpc " in code for kind, _, code in blocks(page))


def run_command(line, cli):
    line, _, comment = line.partition("  # ")
    name, *words = shlex.split(line)[1:]
    if comment.startswith("slow"):
        assert COMMANDS[name].make_context(name, words).params
        return ""
    result, expected = cli(name, *words), re.match(r"exit (\d)", comment)
    assert result.code == (int(expected[1]) if expected else 0), f"{line}\n{result.err}"
    assert (result.out or result.err) and "Traceback" not in result.err
    return result.out


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run_and_print_what_their_comments_say(page, cli, capfd, tmp_path):
    write_feed(tmp_path / "feed.zip", 2000)
    names, printed = {}, ""
    for kind, file, code in blocks(page):
        if file:
            (tmp_path / file).parent.mkdir(exist_ok=True)
            (tmp_path / file).write_text(code, "utf-8")
        elif kind == "python":
            exec(compile(code, page.name, "exec"), names)
            assert capfd.readouterr().out.splitlines() == re.findall(r"^ *print\(.*  # (.*)$", code, re.MULTILINE)
        elif kind == "sh":
            for line in re.findall(r"^(?:\.venv/bin/)?robustmpc .*", code, re.MULTILINE):
                printed = run_command(line, cli)
        elif code.startswith("Train "):
            assert code == printed


def test_the_readmes_incident_is_the_tutorials():
    command, _, printed = next(code for kind, _, code in blocks(PAGES[0]) if kind == "text").partition("\n")
    tutorial = (ROOT / "docs" / "tutorial-line.md").read_text("utf-8")
    assert command.removeprefix("$ ") in tutorial and printed in tutorial


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_option_and_every_key():
    commands, cases = ((ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "cases.md"))
    options = {option.opts[0] for command in COMMANDS.values() for option in command.params}
    assert [name for name in options if name.startswith("--") and not re.search(f"`{name}[ `]", commands)] == []
    assert [path for kind in MODELS.values() for path in _keys(kind) if f"`{path[-1]}`" not in cases] == []


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^::: \S+\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert {*rm.__all__, *metro.__all__, *lmi.__all__} - set(listed) == set()


def test_every_default_in_the_api_reference_is_that_of_the_signature():
    griffe = pytest.importorskip("griffe")
    options = {"docstring_parser": "numpy", "docstring_options": {"warnings": False}, "search_paths": [ROOT]}
    extensions, wrong = griffe.load_extensions(ROOT / "docs" / "own_defaults.py"), []
    packages = {name: griffe.load(name, extensions=extensions, **options) for name in ("robustmpc", "lmi")}
    for package, path in re.findall(r"^::: (\w+)\.(\S+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE):
        item = packages[package][path]
        for own in (item, *(item.members.values() if item.is_class else ())):
            sections = own.docstring.parsed if own.docstring else ()
            for listed in (entry for part in sections if part.kind.value == "parameters" for entry in part.value):
                if listed.name in own.parameters and str(listed.default) != str(own.parameters[listed.name].default):
                    wrong.append((own.path, listed.name, str(listed.default)))
    assert wrong == []
