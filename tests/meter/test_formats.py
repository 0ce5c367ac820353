"""Workbooks, Parquet, MATLAB and NumPy files, and files that must be refused."""

import datetime as dt
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from marl_grid.core.base import InputError
from marl_grid.meters import ReadOptions, limits, read_table

INDEX = pd.date_range("2024-01-13", periods=48, freq="h")
KW = np.random.default_rng(0).uniform(1, 9, 48).round(3)
DATENUM = INDEX.to_julian_date().to_numpy() - 1721058.5


def check(path, name="load_kw", **options):
    table = read_table(path, ReadOptions(**options))
    assert list(table.frame.index.tz_localize(None)) == list(INDEX)
    np.testing.assert_allclose(table.column(name), KW)
    return table


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_with_a_cover_and_typed_and_text_cells(tmp_path):
    rows = [[None, t.date(), t.time(), kw] for t, kw in zip(INDEX, KW, strict=True)]
    rows[3][3] = str(KW[3]).replace(".", ",")
    data = [["Report"], [], [None, "Date", "Time", "load_kw"], *rows, [None, "Sum", None, "=SUM(D4:D51)"]]
    path = workbook(tmp_path / "a.xlsx", Cover=[["Made", dt.date(2024, 2, 1)], ["Size", 5]], Data=data, Empty=[])
    assert any("'Data'" in text and "--sheet" in text for text in check(path).assumptions)
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        check(path, sheet="Dta")


def test_sheets_of_one_layout_are_joined(tmp_path):
    rows = list(zip(INDEX.to_pydatetime(), KW, strict=True))
    header = [["time", "load_kw"]]
    check(workbook(tmp_path / "days.xlsx", a=header + rows[:20], b=header + rows[20:]))
    check(workbook(tmp_path / "meters.xlsx", a=header + [(t, 1.5) for t, _ in rows], b=header + rows), "b")


def test_an_open_document_sheet_with_its_padding(tmp_path):
    def row(*cells):
        padding = '<table:table-cell table:number-columns-repeated="1020"/>'
        return f"<table:table-row>{''.join(cells)}{padding}</table:table-row>"

    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    date = '<table:table-cell office:value-type="date" office:date-value="{:%Y-%m-%d}"/>'
    time = '<table:table-cell office:value-type="time" office:time-value="{:PT%HH%MM%SS}"/>'
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = [row(*map(text.format, ("Date", "Time", "load_kw")))]
    rows += [row(date.format(t), time.format(t), number.format(kw)) for t, kw in zip(INDEX, KW, strict=True)]
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Data">'
            f"{''.join(rows)}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    check(tmp_path / "a.ods")


def test_parquet_and_frames(tmp_path):
    frame = pd.DataFrame({"load_kw": KW}, INDEX.tz_localize("Asia/Tokyo"))
    frame.to_parquet(tmp_path / "a.parquet")
    assert str(check(tmp_path / "a.parquet").frame.index.tz) == "Asia/Tokyo"
    for variant in (frame.reset_index(), frame.astype("Float64"), frame.reset_index().astype(str)):
        before = variant.copy()
        check(variant)
        pd.testing.assert_frame_equal(variant, before)


@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"t": DATENUM, "load_kw": KW, "zip": 4020}, "load_kw"),
        ({"site": {"time": DATENUM[:, None], "load": KW[:, None], "unit": "kW"}}, "load"),
        ({"time": INDEX.astype(str).to_numpy(object), "load_kw": KW}, "load_kw"),
        ({"data": np.column_stack([DATENUM, KW]), "unit": "kW"}, "data 2"),
        ({"data": np.column_stack([DATENUM, KW]), "names": np.array(["time", "load_kw"], object)}, "load_kw"),
        ({"t": np.array([t.timetuple()[:6] for t in INDEX]), "load_kw": KW}, "load_kw"),
    ],
)
def test_matlab(tmp_path, variables, name):
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=True)
    check(tmp_path / "a.mat", name)


@pytest.mark.parametrize("stamps", ["numbers", "cell of text"])
def test_matlab_hdf5(tmp_path, stamps):
    def text(group, name, value):
        group[name] = np.array([[ord(c)] for c in value], "u2")
        group[name].attrs["MATLAB_class"] = np.bytes_("char")
        return group[name].ref

    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["site/load"] = KW[None]
        text(file, "site/unit", "kW")
        if stamps == "numbers":
            file["site/time"] = DATENUM[None]
        else:
            cells = [text(file, f"#refs#/{i}", str(t)) for i, t in enumerate(INDEX)]
            file.create_dataset("site/time", data=[cells], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    check(path, "load")


@pytest.mark.parametrize(("shape", "name"), [((48,), "column 1"), ((2, 24), "value")])
def test_npy(tmp_path, shape, name):
    np.save(tmp_path / "a.npy", KW.reshape(shape))
    check(tmp_path / "a.npy", name, step_minutes=60, start="2024-01-13", units="kW")
    with pytest.raises(InputError, match="--step-minutes"):
        read_table(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"time,kW\n", "no rows of numbers"),
        (b"time,kW\n2024-01-01,3\n", "only one time stamp"),
        (np.random.default_rng(0).bytes(5000), "binary"),
        (bytes(5000), "empty"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
        (b"MATLAB 5.0 MAT-file cut short", "damaged"),
        (b"\x1f\x8b\x08", "Unpack"),
        (b"<!DOCTYPE html><p>Please log in", "HTML"),
        (b"<invoice><sum>3</sum></invoice>", "no Green Button"),
        (b"1," * 600_000, "no table"),
        (b"1," * 3000, "the limit is 2,000"),
        (b"t,kW\n2000-01-01 0:00:00,1\n2000-01-01 0:00:01,1\n2000-01-01 0:00:02,1\n2100-01-01 0:00:00,1", "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=f"meter.csv: .*{message}"):
        read(content)


def test_a_missing_file_and_a_folder(tmp_path):
    for path, message in ((tmp_path / "a.csv", "no such file"), (tmp_path, "not a file")):
        with pytest.raises(InputError, match=message):
            read_table(path)


def test_files_that_are_or_unpack_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes", 100_000)
    (tmp_path / "a.csv").write_bytes(b"1\n" * 60_000)
    with zipfile.ZipFile(workbook(tmp_path / "a.xlsx", a=[[1]]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", " " * 200_000)
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.zeros(50_000)}, do_compression=True)
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file.create_dataset("a", (10**10,), float, chunks=True)
    for name in ("a.csv", "a.xlsx", "a.mat", "b.mat"):
        with pytest.raises(InputError, match="the limit is 100,000"):
            read_table(tmp_path / name)


def test_a_workbook_with_a_far_flung_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="a sheet spans"):
        read_table(tmp_path / "a.xlsx")
