import codecs
from pathlib import Path

import pytest

from abob_core import AbobError, to_utf8

TEXT = "# 設定, größer\nsteps = 5\n"


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32")),
        codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    ],
)
def test_every_unicode_encoding_gives_the_same_bytes(data):
    assert to_utf8(data, Path("job")) == TEXT.encode()


@pytest.mark.parametrize("data", [b"", b"a", b"\0a,b\n1,2\n", "größer".encode("cp1252")])
def test_other_bytes_are_left_alone(data):
    assert to_utf8(data, Path("job")) == data


def test_wide_text_that_is_cut_short_is_refused():
    with pytest.raises(AbobError, match="job is cut short"):
        to_utf8(TEXT.encode("utf-16")[:-1], Path("job"))
