"""Times in the forms that loggers, pandas and spreadsheets write."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semikhorn_dist import Dataset, InputError, open_dataset, read_anchors
from semikhorn_dist.io.tables.sheets import Sheet
from semikhorn_dist.io.tables.times import read_times, seconds_of

quick = settings(max_examples=150, derandomize=True, database=None, deadline=None)
NOON = datetime(2024, 1, 31, 12, tzinfo=UTC).timestamp()
MOMENTS = st.integers(1_100_000_000, 3_000_000_000).map(lambda seconds: datetime.fromtimestamp(seconds, UTC))
ZONE = timezone(timedelta(hours=-5, minutes=-30))
WRITERS = [
    datetime.isoformat,
    lambda moment: moment.astimezone(ZONE).isoformat(" "),
    lambda moment: f"{moment.astimezone(ZONE):%a %b %d %Y %H:%M:%S GMT%z (Somewhere)}",
    lambda moment: f"{moment.timestamp():.1f}",
    lambda moment: f"{1e3 * moment.timestamp():.0f}",
    lambda moment: f"{int(moment.timestamp())}000000000",
    *(
        f"{{:{form}}}".format
        for form in (
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M%S",
            "%Y%m%d_%H%M%S.000",
            "%Y-%m-%d_%H-%M-%S",
            "%Y/%m/%d %H:%M:%S,000",
            "%d.%m.%Y %H:%M:%S",
            "%d-%b-%Y %I:%M:%S %p",
            "%a %b %d %H:%M:%S UTC %Y",
            "%d/%b/%Y:%H:%M:%S +0000",
            "%b %d, %Y @ %H:%M:%S.000",
        )
    ),
]


def read(cells, heading="time", near=None):
    rows = [(line, [cell]) for line, cell in enumerate(cells, 2)]
    return read_times(Sheet("log", [heading], {}, rows, ",", []), heading, [(n, cell) for n, (cell,) in rows], near)


@quick
@given(st.lists(MOMENTS, min_size=1, max_size=4), st.sampled_from(WRITERS))
def test_a_moment_reads_back_in_a_column_and_alone(moments, write):
    expected = pytest.approx([moment.timestamp() for moment in moments], rel=0, abs=1e-3)
    cells = [*map(write, moments)]
    assert read(cells).tolist() == expected and [seconds_of("time", cell) for cell in cells] == expected


@quick
@given(st.integers(0, 86_399), st.lists(st.integers(1, 100), min_size=1, max_size=30), st.booleans())
def test_a_clock_goes_on_past_midnight_and_past_the_hour(start, steps, has_hours):
    seconds = start + np.cumsum([0, *steps])
    cells = [f"{s // 3600 % 24}:" * has_hours + f"{s // 60 % 60:02}:{s % 60:02}.5" for s in seconds]
    assert np.diff(read(cells)).tolist() == steps


@quick
@given(st.lists(st.text("0123456789:-/.,+ TZapm", max_size=22) | st.text(max_size=8), min_size=1, max_size=3))
def test_any_text_gives_times_or_an_input_error(cells):
    with suppress(InputError):
        assert read(cells).shape == (len(cells),)
    with suppress(InputError):
        assert isinstance(seconds_of("time", cells[0]), float)


@pytest.mark.parametrize(
    ("heading", "cell", "seconds"),
    [
        ("time", "12.5", 12.5),
        ("time", "1801011212345", 1801011212.345),
        ("uptimeMs", "1500", 1.5),
        ("Time (min)", "1.5", 90),
        ("time", "9:05:03", 32703),
        ("time", "12:50.5", 770.5),
        ("time", "12:05:03 AM", 303),
        ("time", "1 days 00:00:01.500000", 86401.5),
        ("time", "31/01/2024 12:00", NOON),
        ("time", "1/31/24 12:00 PM", NOON),
    ],
)
def test_one_value(heading, cell, seconds, caplog):
    assert [*read([cell], heading), seconds_of(heading, cell)] == pytest.approx([seconds] * 2, rel=0, abs=1e-6)
    assert not caplog.text


def test_the_unit_since_1970_is_each_rows_own_and_an_unset_clock_is_named(caplog):
    assert read(["0", f"{NOON}", f"{1e3 * NOON + 500}", f"{1e3 * NOON}"]).tolist() == [0, NOON, NOON + 0.5, NOON]
    assert "line 2: the time '0'" in caplog.text


def test_a_spreadsheets_count_of_days_is_a_date():
    cells = [repr(45322.5 + second / 86400) for second in range(5)]
    np.testing.assert_allclose(read(cells), NOON + np.arange(5), rtol=0, atol=1e-3)


def test_a_clock_without_colons_is_told_and_a_wrong_unit_refused(caplog):
    assert np.diff(read([f"09{s // 60:02}{s % 60:02}" for s in range(40, 70)])).tolist() == [1] * 29
    assert "read as hhmmss, but could be s" in caplog.text
    with pytest.raises(InputError, match="Call it time_ms"):
        read(["1801011212345"], "time_s")


def test_the_order_of_day_and_month_comes_from_other_rows_the_heading_or_the_data_or_is_told(caplog):
    late = "01/02/2024 12:00:00"
    assert read(["31/01/2024 12:00:00", late])[1] == NOON + 86400
    assert read([late], "time (dd/mm/yyyy hh:mm:ss)") == read([late], near=np.array([NOON])) == NOON + 86400
    assert read(["1:30"], near=np.array([0, 200])) == read(["1:30"], "time (mm:ss)") == 90 and not caplog.text
    assert np.diff(read([late, "02/02/2024 12:00:00"])) == 86400 and "but could be" in caplog.text
    with pytest.raises(InputError, match="day or the month first"):
        seconds_of("time", late)


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        (["31/01/2024 12:00", "01/31/2024 12:00"], "line 3: '01/31/2024' is no date, or has another order"),
        (["2024-13-01 12:00"], "line 2: '2024-13-01' is no date"),
        (["2024-01-31 12:00:00", "12:00:01"], "on line 2 and as '12:00:01' on line 3"),
        (["12:00:00", "12:61:00"], "line 3: '12:61:00' is neither"),
    ],
)
def test_a_column_that_cannot_be_read_names_its_line(cells, fault):
    with pytest.raises(InputError, match=fault):
        read(cells)


@pytest.mark.parametrize("survey", ["time,x,y\n0:00:01,1,2", "date,time,x,y\n01/02/2024,00:00:01,1,2"])
@pytest.mark.parametrize("header", ["Date,Time", "_,Time"])
def test_a_survey_meets_a_workbook_after_midnight_with_or_without_dates(tmp_path, caplog, header, survey):
    book = openpyxl.Workbook()
    book.active.append([*header.split(","), "station", "rssi"])
    for moment in (datetime(2024, 1, 31, 23, 59, 58) + timedelta(seconds=second) for second in range(5)):
        book.active.append([moment.date(), moment.time(), "gate", -50])
    book.save(tmp_path / "log.xlsx")
    (tmp_path / "survey.csv").write_text(survey)
    dataset = open_dataset(tmp_path / "log.xlsx")
    assert np.diff(dataset.timestamps).tolist() == [1] * 4 and not caplog.text
    assert read_anchors(tmp_path / "survey.csv", dataset).samples.tolist() == [3]


def test_a_pandas_column_may_have_a_zone():
    column = pd.Series(pd.to_datetime(["2024-01-31 13:00+01:00", None]))
    np.testing.assert_array_equal(Dataset((), ranges_m=np.ones((2, 3)), timestamps=column).timestamps, [NOON, np.nan])


@pytest.mark.parametrize("date", ["", "2024-01-31 "])
def test_a_twelve_hour_clock_goes_on_past_one_and_a_survey_meets_it(date, caplog):
    times = read([date + clock for clock in ("12:59:58", "12:59:59", "1:00:00", "1:00:01")])
    assert np.diff(times).tolist() == [1, 1, 1] and "line 4: the clock goes from 12 on to 1" in caplog.text
    assert read([date + "12:59:59", date + "1:00:01"], near=times).tolist() == [times[1], times[3]]


def test_noon_and_one_at_night_of_the_next_day_stay_as_they_are(caplog):
    assert np.diff(read(["2024-01-31 12:59:00", "2024-02-01 01:00:00"])) == 43_260 and not caplog.text


@quick
@given(
    st.integers(1, 9000),
    st.lists(st.integers(1, 9000), min_size=1, max_size=30),
    st.sampled_from(["%m-%d %H:%M:%S.000", "%b %d %H:%M:%S", "%d.%m. %H:%M:%S"]),
)
def test_dates_without_a_year_go_on_past_new_year_and_a_survey_meets_them(before, steps, form):
    cells = [f"{datetime(2024, 1, 1) + timedelta(seconds=int(s)):{form}}" for s in np.cumsum([-before, *steps])]
    times = read(cells)
    assert np.diff(times).tolist() == steps and read(cells[::-1]).tolist() == times[::-1].tolist()
    assert read(cells[-1:], near=times) == times[-1]


@quick
@given(
    st.lists(st.integers(1, 2000), min_size=1, max_size=60),
    st.sampled_from([lambda ms: f"{ms:03}", lambda ms: f"{ms:03}".rstrip("0") or "0"]),
    st.sampled_from([1, -1]),
)
def test_a_fraction_keeps_its_value_with_or_without_its_last_zeros(steps, write, order):
    moments = np.cumsum(steps)[::order]
    cells = [f"0:{ms // 60_000:02}:{ms // 1000 % 60:02}.{write(ms % 1000)}" for ms in moments]
    np.testing.assert_allclose(read(cells), moments / 1000)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("form", ["0:0:{}:{}", "2024-01-31 00:00:{:02}.{}", "20240131_0000{:02}_{}"])
def test_milliseconds_without_leading_zeros_are_put_in_order(form, order, caplog):
    times = read([form.format(*divmod(ms, 1000)) for ms in range(0, 9000, 35)][::order])
    np.testing.assert_allclose(np.diff(times), 0.035 * order, rtol=0, atol=1e-6)
    assert "lacks leading zeros" in caplog.text


def test_short_fractions_in_rows_of_no_order_stay_as_they_are(caplog):
    seconds = np.random.default_rng(0).permutation(200) / 4
    assert read([f"0:00:{s}" for s in seconds]).tolist() == seconds.tolist() and not caplog.text
