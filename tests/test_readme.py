"""The README renders, its example prints what it shows, and its links exist."""

import subprocess
import sys
from pathlib import Path

import pytest
from docutils import nodes
from docutils.core import publish_doctree

ROOT = Path(__file__).parents[1]
TEXT = (ROOT / "README.rst").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def page():
    # At this halt level, docutils raises for anything that it would complain of.
    strict = {"halt_level": 1, "syntax_highlight": "none"}
    return publish_doctree(TEXT, settings_overrides=strict)


def blocks(page, language):
    found = page.findall(nodes.literal_block)
    return [block.astext() for block in found if language in block["classes"]]


def test_the_example_prints_the_output_shown(page, tmp_path):
    (code,), (shown,) = blocks(page, "python"), blocks(page, "text")
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.rstrip(), done.stderr) == (shown, "")


def test_every_link_and_picture_exists(page):
    targets = [link["refuri"] for link in page.findall(nodes.reference)]
    targets += [picture["uri"] for picture in page.findall(nodes.image)]
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_every_page_of_the_manual_or_its_folder_is_linked(page):
    linked = {ROOT / link["refuri"] for link in page.findall(nodes.reference)}
    folders = ("", "howto", "method", "evidence")
    pages = {path for name in folders for path in (ROOT / "docs" / name).glob("*.rst")}
    pages = {path for path in pages if path.parent not in linked}
    assert pages - linked == {ROOT / "docs" / "index.rst"}


def test_ci_runs_the_test_command():
    (command,) = [line.strip() for line in TEXT.splitlines() if "-m pytest" in line]
    assert command in (ROOT / ".ci/run").read_text()
