"""A table comes back as it went in, but for its values."""

import datetime
import decimal
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.files.support import A, halved, read
from torch_mt import DenoiserWarning
from torch_mt.files.reading import FileRows
from torch_mt.files.stored import FileOptions

# Each value is given as it goes in and as it comes out.
TEXTS = {
    "padded ids and dates": "id,when,a,b\n007,2024-03-01T10:00:00Z,{1.5},{3.0}\n008,01/02/2024,{-2.5},{8.0}\n",
    "semicolons": "Probe;Zeit;Höhe;µ\r\nA-1;10:30;{1,5};{3,0}\r\n\r\n1,50;10:31;{-2,5};{8,0}\r\nB;;{1,0};{2,0}",
    "titles, units and notes": (
        "Run 5, H1\n# gain 2\nname,a,b,c\n,mV,mV,mV\nx,{1.5},{3.0},{1.0}\n# paused\ny,{2.5},{8.0},{1.0}\n"
    ),
    "quotes and line breaks": '"a","note","b"\n{1.5},"said ""no"",\nthen left",{3.0}\n{2.5}, padded ,{8.0}\n',
    "no header": "alpha\t{1.5}\t{3.0}\nbeta\t{2.5}\t{8.0}\n",
    "R's row names": '"a","b"\n"1",{1.5},{3.0}\n"2",{2.5},{8.0}\n',
    "long numbers": "sample_id,timestamp,a,b\n12345678901234567890,1700000000.10,{1.5},{3.0}\n2,1.7e9,{2.5},{8.0}\n",
}


def filled(text, factor):
    parts = text.replace("}", "{").split("{")
    parts[1::2] = [str(factor * float(v.replace(",", "."))).replace(".", "," if "," in v else ".") for v in parts[1::2]]
    return "".join(parts)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_is_kept_byte_for_byte(tmp_path, name, encoding):
    (path := tmp_path / "x.csv").write_bytes(filled(TEXTS[name], 1).encode(encoding))
    assert halved(path).read_bytes() == filled(TEXTS[name], 0.5).encode(encoding)


def test_a_formula_stays_text(tmp_path):
    labels = ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", "-5", "a=b"]
    pd.DataFrame({"=note": labels, "a": 1.5, "b": 2.5}).to_csv(path := tmp_path / "x.csv", index=False)
    for suffix, separator in ((".csv", ","), (".tsv", "\t")):
        with pytest.warns(DenoiserWarning, match="apostrophe"):
            found = pd.read_csv(halved(path, suffix), sep=separator)
        assert found["'=note"].tolist() == [f"'{label}" for label in labels[:4]] + labels[4:]
    cells = openpyxl.load_workbook(halved(path, ".xlsx")).active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in ["=note", *labels]]


def test_a_formula_without_a_result_is_a_label(tmp_path):
    pd.DataFrame({"note": ["=1+1", "x"], "a": 1.5, "b": 2.5}).to_excel(path := tmp_path / "x.xlsx", index=False)
    cell = openpyxl.load_workbook(halved(path)).active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "f")
    assert pd.read_parquet(halved(path, ".parquet"))["note"].tolist() == ["=1+1", "x"]


def test_a_column_of_formulas_that_have_results_stays_one(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b", "c", "mean"], [1.5, 2.5, 3.5, "=AVERAGE(A2:C2)"], [0.5, 1.5, 5.5, "=AVERAGE(A3:C3)"]):
        book.active.append(row)
    book.save(tmp_path / "typed.xlsx")
    with zipfile.ZipFile(tmp_path / "typed.xlsx") as old, zipfile.ZipFile(path := tmp_path / "x.xlsx", "w") as new:
        for name in old.namelist():  # as a spreadsheet saves it, with the results
            new.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>2.5</v>", old.read(name)))
    assert pd.read_excel(path)["mean"].tolist() == [2.5, 2.5]
    assert list(openpyxl.load_workbook(halved(path)).active.values)[1] == (0.75, 1.25, 1.75, "=AVERAGE(A2:C2)")


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "#N/A", "null", "-", "NaN"])
def test_a_gap_needs_its_flag(tmp_path, gap):
    (path := tmp_path / "x.csv").write_text(f"id,a,b\nx,1.5,2.5\nNA,3.5,{gap}\nz,5.5,6.5\n")
    with pytest.raises(ValueError, match=r"line 3, column 3 \('b'\).*--allow-missing"):
        read(path, nan=False)
    assert (
        halved(path, gaps=True).read_text()
        == f"id,a,b\nx,0.75,1.25\nNA,1.75,{gap.replace('NaN', 'nan')}\nz,2.75,3.25\n"
    )


def test_a_row_of_totals_draws_a_warning(tmp_path):
    (path := tmp_path / "x.csv").write_text("id,a,b\nx,1.5,2.5\ny,3.5,1.5\nTotal,5,4\n")
    with pytest.warns(DenoiserWarning, match="line 4, 'Total', is taken for a sample"):
        assert len(read(path)) == 3


def test_parquet_keeps_its_types_index_and_metadata(tmp_path):
    frame = pd.DataFrame(
        {
            "when": pd.to_datetime([1, 2, 3], utc=True),
            "a": np.float32([1, 2, 3]),
            "site": pd.Categorical(["x", None, "x"]),
            "b": [5, 7, 9],
            "c": [decimal.Decimal("1.5")] * 3,
            "event_id": [2**60 + 1, 5, 6],
            "tags": [[1], [], [2, 3]],
        },
        pd.Index([10.5, 3.5, 7.5], name="depth"),
    )
    table = pa.Table.from_pandas(frame)
    table = table.replace_schema_metadata(table.schema.metadata | {b"unit": b"mV"})
    pq.write_table(table, path := tmp_path / "x.parquet", row_group_size=2)
    expected = pd.read_parquet(path).assign(a=frame.a / 2, b=frame.b / 2, c=0.75)
    pd.testing.assert_frame_equal(pd.read_parquet(out := halved(path)), expected)
    assert pq.read_schema(out).metadata[b"unit"] == b"mV"


@pytest.mark.parametrize(("suffix", "cell"), [(".parquet", "row 2, column 'b'"), (".xlsx", r"cell C3 \('b'\)")])
def test_an_empty_cell_of_any_table_is_named(tmp_path, suffix, cell):
    frame = pd.DataFrame({"name": list("xyz"), "a": [1.5, 2.5, 0.5], "b": [3.5, None, 1.5]})
    (frame.to_parquet if suffix == ".parquet" else frame.to_excel)(path := tmp_path / f"x{suffix}", index=False)
    with pytest.raises(ValueError, match=f"{cell} is empty.*--allow-missing"):
        read(path)
    np.testing.assert_array_equal(read(halved(path, gaps=True), gaps=True), frame[["a", "b"]] / 2)


def test_a_workbook_keeps_its_sheets_cells_and_styles(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["measured by the night shift"])
    sheet = book.create_sheet("Daten")
    day = datetime.datetime(2024, 3, 1, 10, 30)
    for row in (["Run 5"], [], ["id", "day", "a", "b"], ["007", day, 1.5, 3], ["=A1", day, 2.5, 8]):
        sheet.append(row)
    sheet["A5"].data_type = "s"
    sheet["C3"].font = openpyxl.styles.Font(bold=True)
    sheet["C4"].number_format = "0.000"
    book.save(path := tmp_path / "x.xlsx")
    found = openpyxl.load_workbook(halved(path))
    assert found.sheetnames == ["Sheet", "Daten"] and found["Sheet"]["A1"].value == "measured by the night shift"
    own = found["Daten"]
    assert list(own.values)[2:] == [("id", "day", "a", "b"), ("007", day, 0.75, 1.5), ("=A1", day, 1.25, 4)]
    assert (own["A1"].value, own["A5"].data_type, own["C3"].font.b, own["C4"].number_format) == (
        "Run 5",
        "s",
        True,
        "0.000",
    )
    sheet.merge_cells("A1:B1")
    book.active["B1"] = "=1+1"
    sheet["A3"].comment = openpyxl.comments.Comment("of the sample", "")
    sheet.column_dimensions["B"].hidden = True
    book.save(path)
    found = openpyxl.load_workbook(halved(path, key="Daten"))
    assert found["Sheet"]["B1"].data_type == "f"
    assert str(found["Daten"].merged_cells) == "A1:B1"
    assert found["Daten"]["A3"].comment.text == "of the sample"
    assert found["Daten"].column_dimensions["B"].hidden


READERS = {".csv": lambda path: pd.read_csv(path, dtype={"id": str}), ".parquet": pd.read_parquet}
READERS[".xlsx"] = lambda path: pd.read_excel(path, dtype={"id": str})


@pytest.mark.parametrize("target", READERS)
@pytest.mark.parametrize("source", READERS)
def test_names_and_labels_pass_between_formats(tmp_path, source, target):
    frame = pd.DataFrame({"a": [1.5, 2.5], "id": ["007", "010"], "b": [0.5, -3.5], "site": ["Ås, N", "x"]})
    {".csv": frame.to_csv, ".parquet": frame.to_parquet, ".xlsx": frame.to_excel}[source](
        path := tmp_path / f"x{source}", index=False
    )
    pd.testing.assert_frame_equal(READERS[target](halved(path, target)), frame.assign(a=frame.a / 2, b=frame.b / 2))
    with pytest.warns(DenoiserWarning, match="does not keep the labels 'id', 'site', the names"):
        halved(path, ".npy")


def test_shards_are_matched_by_name(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    (folder / "1.csv").write_text("id;a;b\nx;1,5;2,5\n")
    (folder / "2.csv").write_text("B,A,ID\n4.5,3.5,y\n")
    assert FileRows([folder], FileOptions()).labels == ["id", "ID"]
    assert halved(folder, ".csv").read_text() == "id;a;b\nx;0,75;1,25\ny;1,75;2,25\n"


def test_a_line_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_mt.files.formats.delimited.LINE", 100)
    (tmp_path / "x.csv").write_text("1.5," * 30)
    with pytest.raises(ValueError, match="over the limit of 100 characters"):
        read(tmp_path / "x.csv")


def test_parquet_with_the_lz4_of_hadoop(tmp_path):
    pd.DataFrame(A, columns=list("abc")).to_parquet(path := tmp_path / "x.parquet", compression="lz4")
    data = path.read_bytes()
    assert data.count(b"\x15\x0e\x16") in (3, 6)  # each column's codec, which an older pyarrow writes twice
    path.write_bytes(data.replace(b"\x15\x0e\x16", b"\x15\x0a\x16"))
    assert np.array_equal(pd.read_parquet(halved(path)), A / 2)


@pytest.mark.parametrize("typed", ["2 002,55", "2\xa0002,55", "2,002.55"])
def test_a_workbook_may_hold_numbers_as_text(tmp_path, typed):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.125, 0.5], [3.25, typed], [-4, 7.75]):
        book.active.append(row)
    book.save(tmp_path / "x.xlsx")
    assert read(tmp_path / "x.xlsx").tolist() == [[1.125, 0.5], [3.25, 2002.55], [-4, 7.75]]
