"""Columns of dates and times. The expected times are differences of Python's own dates."""

import datetime

import openpyxl
import pytest

import jaximp as ji
from tests.helpers import close

MODEL = ji.load("xiao-dai-holling1")
DAY = datetime.timedelta(1)
DATES = [
    datetime.datetime(1999, 12, 31, 8, 5),
    datetime.datetime(2000, 2, 29, 14, 30),
    datetime.datetime(2000, 9, 3, 0, 15),
]


@pytest.fixture
def times(tmp_path):
    def times(stamps, heading="date", **how):
        path = tmp_path / "counts.csv"
        path.write_text(f"{heading};x\n" + "".join(f"{stamp};1\n" for stamp in stamps), "utf-8")
        return ji.read_data(path, MODEL, **{"time_unit": "day"} | how)[0].times.tolist()

    return times


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y. %m. %d.", "%Y%m%d", "%y-%m-%d", "%Y-%b-%d"),
        *("%d/%m/%Y", "%d.%m.%Y", "%d %m %Y", "%a, %d/%m/%Y", "%d/%m/%y", "%d-%b-%y", "%d%b%Y"),
        *("%m/%d/%Y", "%m.%d.%Y", "%m/%d/%y", "%A, %B %d, %Y", "%b. %dth '%y", "%dth of %B %Y"),
    ],
)
@pytest.mark.parametrize(
    "clock", ["", " %H:%M", "T%H:%M:%SZ", " at %I:%M %p", " %H:%M:%S.000 CET", " %Hh%M", " %H%M"]
)
def test_every_usual_form_of_a_date_gives_the_same_times(times, form, clock):
    dates = DATES if clock else [date.replace(hour=0, minute=0) for date in DATES]
    found = times([date.strftime(form + clock) for date in DATES], origin="1999-12-01")
    close(found, [(date - datetime.datetime(1999, 12, 1)) / DAY for date in dates], rtol=1e-14)


@pytest.mark.parametrize(
    ("stamps", "how", "expected"),
    [
        (["15/06/70", "15/06/80"], {"origin": "1970-06-15", "time_unit": "month"}, [0, 120]),
        (["15/06/70", "15/06/80"], {"origin": "15/06/60", "time_unit": "month"}, [120, 240]),
        (["1/15/55", "1/15/15"], {"origin": "1950-01-15", "time_unit": "year"}, [5, 65]),
        (["24-03-15", "24-03-16"], {"origin": "24-03-01", "date_order": "ymd"}, [14, 15]),
        (["24-03-15", "24-03-16"], {"origin": "2015-03-24", "date_order": "dmy"}, [0, 366]),
        (["24-03-15", "24-03-16"], {"origin": "2024-03-01"}, [14, 15]),
        (["20240131", "20240201"], {"origin": "20240131"}, [0, 1]),
        (["20240131", "20240201"], {"origin": 20240130}, [1, 2]),
        (["202312", "202401"], {"origin": "2023-12", "time_unit": "month"}, [0, 1]),
        (["010224", "040224"], {"origin": "2024-02-01", "date_order": "dmy"}, [0, 3]),
        (["2024-W01-3"], {"origin": "2024-01-01"}, [2]),
        (["2023365", "2024001"], {"origin": "2023-12-31"}, [0, 1]),
        (["2001-02", "2001-03"], {"origin": "2001-02", "time_unit": "month"}, [0, 1]),
        (["March 2024", "Sept 2024"], {"origin": "2024-01", "time_unit": "month"}, [2, 8]),
        (["01.02.2024", "03.02.2024"], {"origin": "01.01.2024"}, [31, 33]),
        (["01/02/2024", "01/13/2024"], {"origin": "01/01/2024"}, [1, 12]),
        (["2024-01-02", "3 Jan 2024", "14/01/2024"], {"origin": "2024-01-01"}, [1, 2, 13]),
        (["2024-03-31T12:00+02:00"], {"origin": "2024-03-30T12:00+01:00"}, [23 / 24]),
        (["2024-03-01 00:00 +0200"], {"origin": "2024-01-01T00:00+02", "time_unit": "month"}, [2]),
    ],
)
def test_one_format_holds_for_a_column_and_its_origin(times, stamps, how, expected):
    close(times(stamps, **how), expected, atol=1e-12)


def test_years_of_two_digits_keep_their_order_without_an_origin(times):
    with pytest.warns(ji.Doubt, match="time 0 is the first date, 1970-06-15"):
        assert times(["6/15/05", "6/15/70", "6/15/80"], time_unit="month") == [0, 120, 420]


@pytest.mark.parametrize(
    ("stamps", "how", "message"),
    [
        (["24-03-15", "24-03-16"], {}, "row 2.*day-month-year or year-month-day.*dmy or ymd"),
        (["01/02/2024", "03/02/2024"], {"origin": "13/01/2024"}, "--date-order dmy or mdy"),
        (["13/01/2024", "01/13/2024"], {}, "row 3.*format of row 2"),
        (["13/01/2024"], {"date_order": "mdy"}, "row 2.*order mdy"),
        (["20240131", "20240201"], {"time_unit": None, "origin": 20240131}, "date or a number"),
        (["20240131", "20240201", "20240230"], {"origin": 20240131}, "row 4.*not a date"),
        (["2001-02", "2002-03"], {}, "month, or a season"),
        (["2001-02", "2002-03"], {"date_order": "dmy"}, "month, or a season"),
        (["131250", "131260"], {"origin": 131250, "time_unit": "second"}, "date or a number"),
        (["010224", "040224"], {}, "--date-order dmy or mdy or ymd"),
        (["20.01", "25.01"], {}, "part of a date"),
        (["07.2024", "08.2024"], {}, "part of a date"),
        (["2011/12", "2012/13"], {}, "is a season"),
        (["1/15/40", "1/15/70", "1/15/00"], {}, "no clear century"),
        (["1/15/10"], {"origin": "1900-01-01"}, "no clear century"),
        (["2024-03-15"], {"origin": "01/02/2024"}, "origin '01/02/2024' may be more than one"),
        (["2024-03-15"], {"origin": "1990"}, "origin '1990' is not a date"),
        (["1990", "1991"], {"origin": "1990-10-10"}, "is a date, but the times are numbers"),
        (["2024-03-15T08:00+02:00"], {"origin": "2024-03-15"}, "origin.*no time zone"),
        (["9 Mar 2024 8:00 EST", "11 Mar 2024 8:00 EDT"], {}, "row 3.*another time zone"),
        (["1700000001", "1700000002"], {}, "--origin 1700000001,"),
    ],
)
def test_what_two_formats_fit_is_refused_with_the_remedy(times, stamps, how, message):
    with pytest.raises(ji.ModelError, match=message):
        times(stamps, **how)


def test_dates_that_a_spreadsheet_converted_only_in_part_are_refused(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "counts.xlsx"
    for row in (["date", "x"], [datetime.date(2024, 12, 1), 1], ["13/01/2024", 2]):
        book.active.append(row)
    book.save(path)
    with pytest.raises(ji.ModelError, match="row 3.*swapped"):
        ji.read_data(path, MODEL, time_unit="day")


@pytest.mark.parametrize(
    ("heading", "stamps", "how", "expected"),
    [
        ("hours", [2.4, 36], {}, [0.1, 1.5]),
        ("time (h)", [12, 36], {"origin": 12}, [0, 1]),
        ("t [in weeks since sowing]", [1, 2], {}, [7, 14]),
        ("Year", [1990, 1991.5], {"origin": 1990, "time_unit": "month"}, [0, 18]),
        ("days", [1, 2], {}, [1, 2]),
        ("t", ["20.01", "25.01"], {}, [20.01, 25.01]),
        ("hours", [12, 36], {"time_unit": None}, [12, 36]),
        ("year", ["2024-01-02"], {"origin": "2024-01-01"}, [1]),
    ],
)
def test_the_unit_in_a_heading_is_converted_to_the_models(times, heading, stamps, how, expected):
    assert times(stamps, heading, **how) == expected


def test_a_unit_that_cannot_be_converted_is_named(times):
    with pytest.raises(ji.ModelError, match="in months, and the model in days"):
        times([1, 2], "months")
    with pytest.warns(ji.Doubt, match=r"'t \(m\)' is not known"):
        assert times([1, 2], "t (m)") == [1, 2]
