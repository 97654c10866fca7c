"""The Python examples of each page run, in order, in one namespace, and print what it shows."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (
        blocks := re.findall(
            r"```python\n(.*?)```(?:\n+```text\n(.*?)```)?", page.read_text(), re.S
        )
    )
}
#: Files that a page reads from the working folder.
DATA = {
    "trial.md": ["trials/stroup_nin.csv"],
    "regions.md": ["regions/columbus.gpkg"],
    "counts.md": ["regions/nc_sids.gpkg"],
    "stations.md": ["irish_wind.csv"],
    "stacks.md": ["st_petersburg_lst.npz"],
}


@pytest.mark.filterwarnings("ignore:The dates follow no schedule")  # stacks.md
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run_and_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch, data_file):
    for name in DATA.get(page, ()):
        shutil.copy(data_file(name), tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in EXAMPLES[page]:
        exec(compile(code, page, "exec"), names)
        printed = capsys.readouterr().out
        assert printed.split() == shown.split(), code
