import numpy as np
import pytest

from tests.files.support import A, read

PLAIN = "1.5,-2,0.25\n4,5000.5,-0.125\n7,8,9\n0,1e-21,3\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
TABLES = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs and crlf": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "title and header": f"Run 5, detector H1\n\nt0,t1,t2\n{PLAIN}".encode(),
    "a padded title": f"2024,,\n,,\n{PLAIN},,\n\n".encode(),
    "a legacy header": f"Maß;Höhe;µ\n{EUROPEAN}".encode("cp1252"),
    "a separator line and groups": f"sep=;\n{EUROPEAN.replace('5000', '5.000')}".encode(),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()).encode(),
    "pandas": (",0,1,2\n" + "".join(f"{n},{line}\n" for n, line in enumerate(PLAIN.split()))).encode(),
    "pandas without an index": f"0,1,2\n{PLAIN}".encode(),
    "spaces and a comment": ("# made by hand\n" + PLAIN.replace(",", "   ").replace("-2", "\u22122")).encode(),
    "tabs, and spaces in numbers": PLAIN.replace(",", "\t").replace("5000", "5 000").encode(),
    "units that are dashes": f"a,b,c\n-,-,-\n{PLAIN}".encode(),
    "units of a dash and a blank": f"a,b,c\n-,,-\n{PLAIN}".encode(),
    "trailing delimiters": PLAIN.replace("\n", ",\n").replace(",", ", ").encode(),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(tmp_path, name):
    (tmp_path / "x.csv").write_bytes(TABLES[name])
    assert np.array_equal(read(tmp_path / "x.csv"), A)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1.5,oops,3\n4,5,6\n7,8,9", "line 1, column 2 holds 'oops'"),
        ("1.5,2,3\n#DIV/0!,5,6\n7,8,9", "line 2, column 1 holds '#DIV/0!'"),
        ("1.5,2,3\n4,,6\n7,8,9", "line 2, column 2 is empty"),
        ("1.5,2,3\n4,5\n7,8,9", "line 2 has 2 columns"),
        ("1.5,2,3\n4,5,6,7\n7,8,9", "line 2 has 4 columns"),
        ("1.5,2,3\n4,5,1_0", "holds '1_0'"),
        ("1.5,2,3\n4,5,1+2j", "complex"),
        ("(1+2j),(2+0j)\n(4+1j),(5-1j)", "complex"),
        ("0,5;2;3\n0.5;2;3", "line 2, column 1"),
        ("a,b\n\n", "no rows of numbers"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, complaint):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path / "x.csv")


@pytest.mark.parametrize(
    ("text", "flag", "option", "readings"),
    [
        ("1,234;5\n2,500;7", "--decimal", "decimal", {",": [[1.234, 5], [2.5, 7]], ".": [[1234, 5], [2500, 7]]}),
        ("0,1,2\n5,3,9", "--no-header", "header", {True: [[5, 3, 9]], False: [[0, 1, 2], [5, 3, 9]]}),
    ],
)
def test_an_ambiguous_table_names_its_flag(tmp_path, text, flag, option, readings):
    (path := tmp_path / "x.csv").write_text(text)
    with pytest.raises(ValueError, match=flag):
        read(path)
    assert {answer: read(path, **{option: answer}).tolist() for answer in readings} == readings
