import gzip
import importlib.util
import io
import re
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cat_gym import load_responses

NAN = np.nan
WORDS = ["never", "often", "always"]
SCORES = pd.DataFrame({"q1": [0, 1, 2, NAN], "q2": [2, NAN, 0, NAN], "q3": [1, 0, 2, NAN]})
capped = pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps the decoder's memory")


def test_spss_and_stata(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    coded = (SCORES + 1).fillna({"q1": 9, "q2": -99, "q3": 4})
    missing = {"q1": [9], "q2": [{"lo": -100, "hi": -1}]}
    labels = {"q3": {1: "never", 4: "Don't know"}}
    pyreadstat.write_sav(coded, tmp_path / "a.sav", missing_ranges=missing, variable_value_labels=labels)
    with pytest.warns(UserWarning) as notes:
        responses = load_responses(tmp_path / "a.sav", missing=4)
    np.testing.assert_array_equal(responses.values, SCORES)
    assert "4 (Don't know)" in str(notes[0].message)
    pyreadstat.write_dta(SCORES, tmp_path / "a.dta")
    np.testing.assert_array_equal(load_responses(tmp_path / "a.dta").values, SCORES)


def test_r_files_with_factors(tmp_path):
    rdata = pytest.importorskip("rdata")
    factors = SCORES.map(lambda score: WORDS[int(score)], na_action="ignore").astype(pd.CategoricalDtype(WORDS))
    rdata.write_rda(
        tmp_path / "a.rda", {"ratings": factors.set_axis(pd.Index(list("abcd"), dtype=object)), "key": np.arange(3)}
    )
    with pytest.warns(UserWarning, match="never, often, always"):
        responses = load_responses(tmp_path / "a.rda")
    np.testing.assert_array_equal(responses.values, SCORES)
    assert responses.ids == tuple("abcd")
    rdata.write_rds(tmp_path / "a.rds", SCORES.to_numpy(), compression="xz")
    np.testing.assert_array_equal(load_responses(tmp_path / "a.rds").values, SCORES)


@pytest.mark.parametrize(
    ("start", "kind"), [(b"$FL2", "an SPSS file"), (b"<stata_dta>", "a Stata file"), (b"RDX3\nX\n", "an R data file")]
)
def test_without_the_extra_the_kind_is_named(tmp_path, monkeypatch, start, kind):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    (tmp_path / "file").write_bytes(start)
    with pytest.raises(ValueError, match=rf"is {kind}, which needs \w+: install cat-gym's data extra"):
        load_responses(tmp_path / "file")


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def xlsx(far=None, old=b"", new=b""):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in (["a", "b"], [1, 0], [0, 1]):
        book.active.append(row)
    if far:
        book.active[far] = 1
    book.save(buffer)
    archive = zipfile.ZipFile(buffer)
    return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


def ods(repeats=1):
    def row(*values, times=1):
        cell = '<table:table-cell office:value-type="string" table:number-columns-repeated="{}"><text:p>{}</text:p>'
        cells = "".join(cell.format(min(times, 16000), value) + "</table:table-cell>" for value in values)
        return f'<table:table-row table:number-rows-repeated="{times}">{cells}</table:table-row>'

    rows = row("a", "b") + row(1, 0) + (row(0, 1) if repeats == 1 else row(1, times=repeats))
    spaces = 'xmlns:office="o" xmlns:table="t" xmlns:text="x"'
    body = f'<office:body><office:spreadsheet><table:table table:name="s">{rows}</table:table></office:spreadsheet>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest></manifest:manifest>",
            "content.xml": f"<office:document-content {spaces}>{body}</office:body></office:document-content>",
        }
    )


def xls(*more_cells, claimed=(2, 2)):
    """The least that is an Excel 97 file: one stream of records in a compound file."""

    def record(kind, content=b""):
        return struct.pack("<HH", kind, len(content)) + content

    def begin(kind):
        return record(0x809, struct.pack("<HHHHII", 0x600, kind, 0, 0, 0, 0))

    cells = [(0, 0, 1), (0, 1, 0), (1, 0, 0), (1, 1, 1), *more_cells]
    stream = begin(5) + record(0x85, struct.pack("<IBBBB", 37, 0, 0, 1, 0) + b"s") + record(0xA) + begin(0x10)
    stream += record(0x200, struct.pack("<IIHHH", 0, claimed[0], 0, claimed[1], 0))
    stream += b"".join(record(0x203, struct.pack("<HHHd", row, column, 0, value)) for row, column, value in cells)
    end, free = 0xFFFFFFFE, 0xFFFFFFFF

    def entry(name, kind, child, start, size):
        text = (name + "\0").encode("utf-16-le")
        return struct.pack("<64sHBBIII36xIQ", text, len(text), kind, 1, free, free, child, start, size)

    head = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    head += struct.pack("<10I", 0, 1, 1, 0, 4096, end, 0, end, 0, 0).ljust(472, b"\xff")
    chain = struct.pack("<10I", 0xFFFFFFFD, end, *range(3, 10), end).ljust(512, b"\xff")
    folder = entry("Root Entry", 5, 1, end, 0) + entry("Workbook", 2, free, 2, 4096)
    return head + chain + folder.ljust(512, b"\0") + (stream + record(0xA)).ljust(4096, b"\0")


@pytest.mark.filterwarnings("ignore:.*no header")
@pytest.mark.parametrize(
    "content", [xlsx(old=b"A1:B3", new=b"A1:XFD1048576"), ods(), xls()], ids=["xlsx", "ods", "xls"]
)
def test_workbooks_of_each_kind_are_read(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert load_responses(tmp_path / "file").values.tolist() == [[1, 0], [0, 1]]


def r_zeros(length):
    return gzip.compress(b"X\n" + struct.pack(">5i", 2, 0x40000, 0x20300, 13, length)) + gzip.compress(
        bytes(1 << 22)
    ) * (length >> 20)


OVERSIZED = {
    "far cell": xlsx("XFD1048576"),
    "nearer cell": xlsx("ALL40000"),
    "far cell, quoted otherwise": pytest.param(xlsx("ALL40000", b'r="ALL40000"', b"r='ALL40000'"), marks=capped),
    "repeated rows": pytest.param(ods(5000), marks=capped),
    "old far cell": pytest.param(xls((65535, 255, 1)), marks=capped),
    "r zeros": r_zeros(1 << 28),
}


@pytest.mark.parametrize("content", OVERSIZED.values(), ids=OVERSIZED)
def test_a_small_file_cannot_claim_much_memory(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=r"the limit for a file of its size|needs rdata"):
        load_responses(tmp_path / "file")


DAMAGED = {
    "cut xlsx": xlsx()[:2000],
    "garbled xlsx": re.sub(rb"(?s)(sheet1.xml.{20}).{40}", rb"\1" + b"x" * 40, xlsx(), count=1),
    "open tag": xlsx(old=b"</sheetData>", new=b"<row><c r="),
    "other zip": zipped({"notes.txt": "x"}),
    "cut xls": xls()[:700],
    "short record": xls().replace(b"\x85\x00\x09\x00", b"\x85\x00\x01\x00"),
    "sav": b"$FL2" + bytes(500),
}


@pytest.mark.parametrize("content", DAMAGED.values(), ids=DAMAGED)
def test_damage_is_named(tmp_path, capfd, content):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=r"is damaged|needs pyreadstat"):
        load_responses(tmp_path / "file")
    assert not capfd.readouterr().err
