"""The filters of warnings belong to the process, so no call may save and restore them."""

import warnings
from pathlib import Path

import pytest

import spatlat
from spatlat._extras import silence


def test_only_the_command_catches_warnings():
    root = Path(spatlat.__file__).parent
    users = [x for x in root.rglob("*.py") if "catch_warnings" in x.read_text(encoding="utf-8")]
    found = {path.relative_to(root).as_posix() for path in users}
    assert found == {"cli/__init__.py"}


def test_a_notice_is_silenced_narrowly_and_once():
    for message in ("A notice", "Another notice"):
        silence(message, __name__)
    before = list(warnings.filters)
    silence("A notice", __name__)
    assert warnings.filters == before
    warnings.warn("A notice of no concern", stacklevel=1)
    with pytest.raises(UserWarning):
        warnings.warn("Something else", stacklevel=1)
    with pytest.raises(UserWarning):
        warnings.warn_explicit("A notice", UserWarning, "other.py", 1, "other")
    warnings.simplefilter("error")
    silence("A notice", __name__)
    warnings.warn("A notice of no concern", stacklevel=1)
