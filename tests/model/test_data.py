"""Data files as people save them."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

import jaximp as ji
from tests.helpers import close

MODEL = ji.load("xiao-dai-holling1")
PLAIN = "t,x,y\n0.5,1200.5,3\n2,0.25,\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **how):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ji.read_data(path, MODEL, **how)

    return read


def expect_plain(found):
    (series,) = found
    np.testing.assert_equal(series.times, [0.5, 2])
    np.testing.assert_equal(series.values, {"x": [1200.5, 0.25], "y": [3, np.nan]})


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        "Zählung im März\n\nTime;X;Y\n2;0,25;NA\n;;\n0,5;1.200,5;3\n",
        'time (d)\tx [kg]\ty\n0.5\t"1,200.5"\t3\n2\t2.5E-1\t-\n',
        "# t x y\n0.5  1200.5 3\n2 .25 nan\n",
        'sep=,\nt,x,y,\n"0,5","1 200,5",3,\n2,"0,25",,\n',
    ],
)
def test_every_usual_form_gives_the_same_numbers(read, content):
    expect_plain(read(content))


def test_a_file_in_a_western_code_page_is_read_with_a_warning(read):
    with pytest.warns(ji.Doubt, match="not UTF-8"):
        expect_plain(read(f"Zählung im März\n{PLAIN}".encode("cp1252")))


def test_a_formula_that_gave_empty_text_is_a_gap(tmp_path):
    book, fresh, saved = openpyxl.Workbook(), tmp_path / "fresh.xlsx", tmp_path / "saved.xlsx"
    for row in (["t", "x", "y"], [0.5, 1200.5, 3], [2, 0.25, '=""'], ['=""', '=""']):
        book.active.append(row)
    book.save(fresh)
    # A spreadsheet program marks the result as text, when it calculates the formula.
    with zipfile.ZipFile(fresh) as source, zipfile.ZipFile(saved, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"><f>", b' t="str"><f>'))
    expect_plain(ji.read_data(saved, MODEL))
    with pytest.raises(ji.ModelError, match="row 3, column 'y'"):
        ji.read_data(fresh, MODEL)


def test_a_workbook_with_notes_dates_and_a_formula_that_was_never_calculated(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "counts.xlsx"
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("counts")
    for row in (["Survey"], [], ["Date", "x", "y"]):
        sheet.append(row)
    sheet.append([datetime.datetime(2024, 2, 28, 12), 1200.5, "3"])
    sheet.append([datetime.date(2024, 3, 1), 0.25])
    book.save(path)
    how = {"time_unit": "days", "origin": "2024-02-28"}
    expect_plain(ji.read_data(path, MODEL, **how))
    sheet["C5"] = "=C4+1"
    book.save(path)
    with pytest.raises(ji.ModelError, match="row 5, column 'y'"):
        ji.read_data(path, MODEL, **how)


def test_dates_series_impulses_and_defined_names(read):
    text = "site,date,g,impulse,note\nb,31/01/2023,1,,\na,01/07/2023,2,,wet\na,01/01/2024,,yes,\n"
    with pytest.warns(ji.Doubt, match="left out: 'note'"):
        b, a = read(text, time_unit="year", origin="2023-01-01")
    close([*b.times, *a.times, *a.impulses], [30 / 365, 181 / 365, 1, 1], rtol=1e-12)
    assert (a.name, b.name) == ("a", "b")
    assert a.observe["g"](0.0, np.array([0.7, 0.1]), MODEL.parameters) == 0.7
    close(read("impulse\n3\n1.5\n")[0].impulses, [1.5, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x\n1,2\n2,about 3\n", "row 3, column 'x': 'about 3' is not a number"),
        ("t,x\n1,<0.1\n", "row 2, column 'x'"),
        ('t,x\n1,"1,234"\n', "decimals or thousands"),
        ("t;x\n1;2,5\n2;3.5\n", "row 3, column 'x'.*one mark"),
        ("t,x\n1,2,5\n", "row 2 has more cells"),
        ("t,x\n#DIV/0!,2\n1,3\n", "row 2, column 't'"),
        ("site,t,x\n#1,1,2\n#1.,2,3\n", "may be the series '#1'"),
        ("t,x\n,2\n", "row 2, column 't'"),
        ("date,x\n2024-01-02,1\n", "--time-unit"),
        ("date,x\n01/02/2024,1\n03/02/2024,1\n", "--date-order"),
        ("year,x\n1990,1\n1991,2\n", "--origin 1990"),
        ("t,x,X\n1,2,3\n", "may mean the same"),
        ("t,prey\n1,2\n", "no header"),
        ("t,x\n", "no data"),
        ("t,x,y\n0,1,2\nt,y,x\n1,50,3\n", "rows 1 and 3 are headers with different"),
        ("t,x\n0,1\n1,2\nt,x,y\n2,3,4\n", "rows 4 and 1 are headers with different"),
        ("t,x\n" + "1,2\n" * 201_000, "200,000 rows"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_ambiguous_is_refused_with_its_place(read, content, message):
    with pytest.raises(ji.ModelError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("stamps", "how", "times"),
    [
        (["1990.1", "1991.8"], {"origin": 1990}, [0.1, 1.8]),
        (["1990.08333333333", "1990.66666666667"], {"origin": 1990}, [1 / 12, 2 / 3]),
        (["1990-03-15", "1991-10-20"], {"origin": "1990-01-01", "time_unit": "year"}, [0.2, 1.8]),
    ],
)
def test_a_late_origin_moves_no_count_across_the_date_of_a_jump(read, stamps, how, times):
    (series,) = read("t,x\n" + "".join(f"{stamp},1\n" for stamp in stamps), **how)
    assert series.times.tolist() == times
