"""Columns that drive a model, as they are read, and what a model file says of its records."""

import datetime
import pickle

import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close

STOCK = """
state = { B = "K/2" }
parameters = { K = 10, catch = 1 }
input = { catch = "KIND" }
equations = { B = "-catch" }
"""
DRUG = """
state = { A = 0 }
parameters = { k = 1, share = 1 }
equations = { A = "-k*A" }
impulse = [{ rows = "dose", jump = { A = "A + share*dose" } }]
"""
PLAIN = 'state = { x = 1 }\nparameters = { k = 1 }\nequations = { x = "-k*x" }\n'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model(text, name="model.toml"):
    with open(name, "w") as file:
        file.write(text.replace("KIND", "hold"))
    return ji.load(name)


def read(text, rows, **how):
    with open("data.csv", "w") as file:
        file.write(rows.replace(" ", "\n"))
    return ji.read_data("data.csv", model(text), **how)


def rows_of(table):
    return list(zip(table.times.tolist(), table.values.tolist()))


@pytest.mark.parametrize(
    ("kind", "rows", "expected"),
    [
        ("hold", "t,catch 2,7 0,5 1,6", [(0, 5), (1, 6), (2, 7)]),
        ("hold", "t,catch,B 0,5, 0,,3 1,6, 1,6,2", [(0, 5), (1, 6)]),
        ("hold", "t,catch 3,5 4,5", [(0, 5), (3, 5), (4, 5)]),
        ("hold over gaps", "t,catch 0,5 1, 3,8 4,", [(0, 5), (1, 5), (3, 8), (4, 8)]),
        ("linear over gaps", "t,catch 0,5 1,NA 3,8", [(0, 5), (1, 6), (3, 8)]),
    ],
)
def test_an_input_is_read(kind, rows, expected):
    (series,) = read(STOCK.replace("KIND", kind), rows)
    assert rows_of(series.inputs["catch"]) == expected


@pytest.mark.parametrize(
    ("text", "rows", "message"),
    [
        (STOCK, "t,catch 0,5 1, 2,7", "row 3, column 'catch'.*gap"),
        (STOCK, "t,B,catch 0,1,5 1,2", "row 3, column 'catch'.*gap"),
        (STOCK, "t,catch 1,5 2,7", "row 2, column 'catch'.*starts before"),
        (STOCK, "t,catch 0,5 1,6 1,7", "row 4, column 'catch'.*differs from row 3"),
        (STOCK, "t,catch 0,5 1,<1", "row 3, column 'catch'.*not a number"),
        (STOCK, "t,catch 0,5 ,6", "row 3, column 't'.*no time"),
        (STOCK, "t,B,catches 0,1,5", "column 'catch'. Did you mean 'catches'"),
        (DRUG, "ID,t,dose 1,0,5 1,0,6", "row 3, column 'dose'.*same time as row 2"),
        (DRUG, "t,dose,share 0,5,1 1,5,0.5 2,5,", "row 4, column 'share'.*gap"),
        (DRUG, "t,dose,ADDL 0,5,0 1,5,3", "row 3, column 'ADDL'"),
        (DRUG, "t,dose,A,MDV 0,5,,1 1,5,0,1", "row 3, column 'MDV'"),
        (PLAIN, "t,x 1,5 2,4 1,6", "row 4, column 't'.*repeats the time of row 2"),
        (PLAIN, "t,x 1,5 2,4 3,3 1.5,6 2.5,5 3.5,4", "row 5, column 't'.*goes back"),
        (PLAIN, "pond,t,x a,1,5 a,2,4 b,0.5,6", "row 4, column 't'.*--series 'pond'"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_row_and_column(text, rows, message):
    with pytest.raises(ji.ModelError, match=message):
        read(text, rows)


@pytest.mark.parametrize("count", ["2.5", "-1"])
def test_a_count_must_be_whole(count):
    with pytest.raises(ji.ModelError, match="row 3, column 'x'.*whole"):
        read(PLAIN, f"t,x 1,3 2,{count}", errors="poisson")


def test_a_known_error_must_be_given_for_each_value():
    text = PLAIN + 'observe = { x = { deviation = "se" } }'
    (series,) = read(text, "t,x,se 2,3,0.5 3,, 1,4,0.25")
    close(series.measured["x"].deviation[:2], [0.25, 0.5])
    with pytest.raises(ji.ModelError, match="row 3, column 'se'"):
        read(text, "t,x,se 1,3,0.5 2,4,")


def test_a_missing_year_gets_a_warning():
    with pytest.warns(ji.Doubt, match="skips a time between rows 4 and 5"):
        read(STOCK, "year,catch 1990,1 1991,2 1992,3 1994,4 1995,5", origin=1990)


@pytest.mark.parametrize(
    ("heading", "how"), [("Subject", {}), ("ID", {}), ("pond", {"series": "Pond"})]
)
def test_each_series_has_its_own_doses(heading, how):
    rows = f"{heading},t,dose,share,A 1,0,5,1, 2,0,0,,3 1,2,6,0.5,4 1,2,0,, 2,1,.,,2"
    one, other = read(DRUG, rows, **how)
    assert rows_of(one.inputs["dose"]) == [(0, 5), (2, 6)] and not rows_of(other.inputs["dose"])
    assert rows_of(one.inputs["share"]) == [(0, 1), (2, 0.5)]


def test_rows_that_are_one_series():
    assert len(read(PLAIN, "t,x 1,5 1,4 2,3", series="none")[0].times) == 3
    assert read(PLAIN, "t,x 3,1 2,2 1,3")[0].values["x"].tolist() == [3, 2, 1]
    assert len(read(PLAIN, "t,x 1,1 2,2 3,3 4,4 5,5 6,6 2.5,7")) == 1
    with pytest.warns(ji.Doubt) as doubts:
        assert len(read(STOCK, "ID,t,catch 1,0,5 2,1,6")) == 1
    assert "differs in every row" in str(doubts[0].message)


def test_a_parameters_column_that_is_constant_in_each_series_sets_its_start():
    with pytest.warns(ji.Doubt, match="replaces the parameter K"):
        found = read(STOCK, "ID,t,catch,K a,0,1,4 a,1,2, b,0,1,6")
    assert found[0].inputs["K"].end == np.inf
    assert [model(STOCK).with_records(each).start.tolist() for each in found] == [[2], [3]]


def test_such_a_column_does_not_drive_a_model_that_takes_no_records():
    with pytest.warns(ji.Doubt, match="name of a parameter.*'k'"):
        assert not read(PLAIN, "t,x,k 1,5,2 2,4,2")[0].inputs


def test_a_column_that_the_equations_would_need_too_gets_a_warning():
    with pytest.warns(ji.Doubt, match="only the jumps read the column share"):
        read(DRUG.replace("-k*A", "-k*share*A"), "t,dose,share 0,5,1 1,5,2")


def test_a_dose_of_zero_that_would_change_the_state_gets_a_warning():
    with pytest.warns(ji.Doubt, match="dose is 0 in row 3"):
        read(DRUG.replace("A + share*dose", "dose"), "t,dose 0,5 1,0")


def test_a_start_follows_its_parameters_until_it_is_set():
    stock = model(STOCK)
    assert stock.with_values({"K": 4}).start.tolist() == [2]
    assert stock.with_values({"B": 1, "K": 4}).start.tolist() == [1]
    assert stock.start_at({"K": 8.0, "catch": 0.0}).tolist() == [4]


def test_a_model_without_records_can_still_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(model(PLAIN))).parameters == {"k": 1}


def test_the_records_are_found_from_the_file_that_names_them(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "c.csv").write_text("date,catch\n2020-01-31,1\n2020-02-07,2\n")
    model('data = "c.csv"\norigin = 2020-01-31\ntime_unit = "week"' + STOCK, "a/base.toml")
    driven = model('extends = "a/base.toml"')
    assert rows_of(driven.system.inputs["catch"]) == [(0, 1), (1, 2)]
    assert driven.calendar.written([0, 2]) == ["2020-01-31", "2020-02-14"]


@pytest.mark.parametrize(
    ("unit", "dates"),
    [
        ("month", "2024-01-15 2024-02-15 2024-03-15 2024-04-15"),
        ("month", "2023-11-30 2023-12-31 2024-01-31 2024-02-29"),
        ("month", "2023-01-30 2023-02-28 2023-03-30 2023-04-30"),
        ("year", "2022-07-01 2023-07-01 2024-07-01 2025-07-01"),
    ],
)
def test_rows_a_month_or_a_year_apart_lie_at_whole_times(unit, dates):
    rows = " ".join(["date,catch", *(f"{date},{i}" for i, date in enumerate(dates.split()))])
    (series,) = read(STOCK, rows, time_unit=unit, origin=dates[:10])
    assert series.inputs["catch"].times.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("unit", ["hour", "day", "month", "year"])
@pytest.mark.parametrize("text", [PLAIN, PLAIN.replace("x = 1", 'x = "k"')])
def test_the_calendar_gives_back_the_dates_that_were_read(unit, text):
    days = np.cumsum(np.random.default_rng(0).integers(1, 400, 40))
    dates = [str(datetime.date(1995, 3, 17) + datetime.timedelta(int(x))) for x in days]
    rows = " ".join(["date,x", *(f"{date},1" for date in dates)])
    (series,) = read(text, rows, time_unit=unit, origin="1995-03-17")
    assert series.calendar.written(series.times) == dates


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STOCK.replace("K/2", "B/2"), r"\[state\] B: uses B"),
        (STOCK.replace("K/2", "log(-K)"), r"\[state\] B: the formula gives nan"),
        (STOCK.replace("KIND", "step"), "unknown kind of input"),
        (STOCK.replace(", catch = 1", ""), "needs a value in"),
        (STOCK + 'impulse = [{ every = "catch", jump = { B = "0" } }]', "uses the input catch"),
        (DRUG.replace("-k*A", "dose - k*A"), "uses dose, which has a value only in the rows"),
        (PLAIN + "observe = { z = { before = true } }", r"\[observe\]: unknown"),
        (PLAIN + 'observe = { x = { errors = "poisson", deviation = "s" } }', "Remove deviation"),
        (PLAIN + 'prior = { k = "loguniform(0, 1)" }', r"\[prior\] k"),
    ],
)
def test_a_mistake_in_the_model_is_named(text, message):
    with pytest.raises(ji.ModelError, match=message):
        model(text)
