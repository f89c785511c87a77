"""Times keep their calendar, their zone and their form."""

from datetime import UTC, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz

import copulorpe as cl
from copulorpe.ingestion.calendars import Calendar, find_calendar
from copulorpe.ingestion.table import open_table
from copulorpe.ingestion.times import seconds_of


def some(dates, n=600):
    return pd.Series(dates[np.random.default_rng(0).binomial(len(dates) - 1, np.random.default_rng(1).beta(3, 3, n))])


def coding_of(values):
    return open_table({"t": values}, kinds="auto").codings[0]


@pytest.mark.parametrize(
    "frequency",
    ["B", "MS", "ME", "BME", "BMS", "QE", "YS", "SME", pd.offsets.CustomBusinessDay(weekmask="Sun Tue Wed")],
)
def test_samples_keep_the_calendar(frequency):
    dates = pd.date_range("1965-01-01", periods=200, freq=frequency)
    model = cl.fit_marginal(values := some(dates), kind="auto")
    drawn = pd.DatetimeIndex(model.sample(2000, rng=0))
    assert drawn.isin(pd.date_range("1700-01-01", "2260-01-01", freq=frequency)).all()
    assert model.pdf(dates).sum() == pytest.approx(1, abs=0.02)
    assert model.cdf(dates[100]) == pytest.approx((values <= dates[100]).mean(), abs=0.04)
    assert abs(model.std() / values.std() - 1) < 0.1


def test_a_day_off_the_calendar_is_unlikely_and_lies_between_its_neighbours():
    model = cl.fit_marginal(some(pd.bdate_range("2024-01-01", periods=200)), kind="auto")
    friday, saturday, monday = "2024-05-17", "2024-05-18", "2024-05-20"
    assert -np.inf < model.logpdf(saturday) < model.logpdf(friday) - 4
    assert model.cdf(friday) == model.cdf(saturday) < model.cdf(monday)


@pytest.mark.parametrize("calendar", [Calendar((0, 1, 2, 3, 4), time_of_day=3600), Calendar((), (31,), True)])
def test_codes_of_a_calendar_rise_and_stay_near_the_seconds(calendar):
    seconds = np.sort(np.random.default_rng(0).uniform(-3e9, 3e9, 2000))
    codes = calendar.codes(seconds)
    assert (np.diff(codes) > 0).all() and np.abs(codes - seconds).max() < 6 * 86400
    np.testing.assert_allclose(calendar.seconds(codes), seconds, rtol=0, atol=1e-5)


def test_a_few_dates_make_no_calendar():
    assert find_calendar(seconds_of(pd.to_datetime(["2024-01-02", "2024-01-17", "2024-02-08", "2024-03-01"]))) is None


@pytest.mark.parametrize("as_text", [False, True])
def test_one_local_time_on_working_days(as_text):
    opened = (some(pd.bdate_range("2022-01-01", "2024-12-31")) + pd.Timedelta("9.5h")).dt.tz_localize("US/Eastern")
    model = cl.fit_marginal(opened.map(pd.Timestamp.isoformat) if as_text else opened, kind="auto")
    drawn = model.sample(500, rng=0)
    times = pd.to_datetime(drawn, utc=True).tz_convert("US/Eastern")
    assert set(times.strftime("%H:%M")) == {"09:30"} and times.day_of_week.max() == 4
    assert list(drawn) == [time.isoformat() if as_text else time for time in times]
    instants = model.coding.instants(codes := model.coding.codes(opened, "t"))
    np.testing.assert_array_equal(instants, seconds_of(opened.dt.tz_convert(None)))
    np.testing.assert_array_equal(model.coding.from_instants(instants), codes)


@pytest.mark.parametrize("marker", ["9999-12-31T23:59:59.999999", "1900-01-01T12:00:00"])
def test_a_far_marker_comes_back_and_leaves_the_dates_on_their_calendar(marker):
    dates = some(pd.date_range("2015-01-01", periods=100, freq="QS")).to_numpy("M8[us]", copy=True)
    dates[::3] = np.datetime64(marker)
    drawn = cl.fit_marginal(dates, kind="auto").sample(1000, rng=0)
    is_marker = drawn == np.datetime64(marker)
    assert is_marker.mean() == pytest.approx(1 / 3, abs=0.05)
    assert (drawn[~is_marker].astype("M8[M]") == drawn[~is_marker]).all()


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzoffset(None, -12600),
        timezone(timedelta(hours=1), "CET"),
        tz.gettz("Europe/Berlin"),
        tz.tzutc(),
        UTC,
    ],
)
def test_any_zone_keeps_its_offsets(zone):
    times = pd.Series(pd.date_range("2024-01-01", periods=50, freq="175h", tz="UTC").tz_convert(zone))
    coding = coding_of(times)
    again = coding.decode(coding.codes(times, "t"))
    assert [time.isoformat() for time in again] == [time.isoformat() for time in times]


@pytest.mark.parametrize(
    "form", ["%Y-%m", "%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S%z"]
)
def test_iso_text_is_a_time_in_its_own_form(form):
    texts = list(pd.date_range("2020-01-01", periods=40, freq="1000h", tz="America/Chicago").strftime(form))
    coding = coding_of(texts)
    assert coding.kind == "time" and list(coding.decode(coding.codes(texts, "t"))) == texts


@pytest.mark.parametrize("texts", [["2009-10", "2010-11"], ["2024-01-01", "soon"], ["2024-13-45", "2024-01-01"]])
def test_text_that_only_resembles_dates_is_labels(texts):
    assert coding_of(texts * 5).kind == "category"


@pytest.mark.parametrize(
    ("text", "after"),
    [
        ("2024", "2025-01-01"),
        ("2024-02", "2024-03-01"),
        ("2024-02-03", "2024-02-04"),
        ("2024-02-03 10", "2024-02-03 11"),
    ],
)
def test_text_names_a_period(text, after):
    coding = coding_of(pd.date_range("2024-01-01", periods=20, freq="7min", tz="Asia/Tokyo"))
    assert coding.end_of_period(text, "t") == pd.Timestamp(after, tz="Asia/Tokyo").timestamp()


def test_dates_that_arrow_holds_stay_dates():
    dates = pd.bdate_range("2024-01-01", periods=30).date
    coding = coding_of(values := pd.Series(dates, dtype=pd.ArrowDtype(pa.date32())))
    assert str(coding.calendar) == "on working days" and list(coding.decode(coding.codes(values, "t"))) == list(dates)
