"""One log gives one load in every container: workbook, Parquet, gzip, array and data frame."""

import gzip
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

import fem_battery as fb
from fem_battery.protocol.logs import sources

TIME, CURRENT, VOLTAGE = [0, 30, 90, 90000], [0.5, 1.25, 0.002, 0.25], [4.1, 4.0, 4.05, 3.5]
COLUMNS = {"Time [min]": np.divide(TIME, 60), "I/mA": np.multiply(CURRENT, 1e3), "U": VOLTAGE}
ROWS = [list(COLUMNS), *np.transpose(list(COLUMNS.values())).tolist()]
TEXT = "\n".join(",".join(map(str, row)) for row in ROWS)
DATES = [datetime(2025, 3, 17) + timedelta(seconds=t) for t in TIME]

pytestmark = pytest.mark.filterwarnings("error::fem_battery.ModelWarning")


def assert_is_the_log(table, words=""):
    read = fb.follow(table, words).load
    # A change of unit rounds twice.
    np.testing.assert_allclose(
        [read.time, read.values, read.voltage], [TIME, CURRENT, VOLTAGE], 1e-15
    )


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        (TIME, CURRENT, VOLTAGE),
        np.transpose([TIME, CURRENT, VOLTAGE]),
        np.array([TIME, CURRENT, VOLTAGE]),
        np.rec.fromarrays(list(COLUMNS.values()), names=list(COLUMNS)),
        {"When": DATES, "Current": CURRENT, "Voltage": VOLTAGE},
        {"Time": np.array(TIME, "timedelta64[s]"), "Current": CURRENT, "Voltage": VOLTAGE},
    ],
)
def test_arrays_are_followed(table):
    assert_is_the_log(table)


def test_data_frames_and_parquet_are_followed(tmp_path):
    pd, pa = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    frame = pd.DataFrame(COLUMNS | {"Remark": ["a", None, "b", "a"]})
    dated = frame.drop(columns="Time [min]").set_index(pd.DatetimeIndex(DATES))
    for each in (frame, frame.set_index("Time [min]"), dated, dated.tz_localize("Asia/Tokyo")):
        assert_is_the_log(each)
        each.to_parquet(tmp_path / "log.parquet")
        assert_is_the_log(tmp_path / "log.parquet")
    assert_is_the_log(pa.table(COLUMNS))


def test_a_followed_array_is_a_copy_and_takes_the_steps_words():
    time, power = np.array([5.0, 65.0]), np.array([-1.0, -2.0])
    step = fb.follow((time, power), "as power with discharge negative for 30 s or until 3 V")
    assert time.tolist() == [5, 65]
    power[:] = 0
    assert (step.unit, step.duration, step.load.values.tolist()) == ("W", 30, [1, 2])
    assert step.limits[0].value == 3


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "expected a file's name, a data frame"),
        (([0, 1], [1]), "of one length"),
        ([[0, 1], [1]], "one length"),
        (np.arange(3), "shape"),
        (([0, 1], [1, np.nan]), "row 2: column 2 is 'nan'"),
        (([0, 1], [1, 1j]), "real numbers"),
        (([1, 0], [1, 1]), "row 2: the time goes back"),
    ],
)
def test_a_bad_array_is_refused_with_its_cause(table, message):
    with pytest.raises(fb.InputError, match=message):
        fb.follow(table)


def test_a_workbooks_log_is_found_among_its_sheets(tmp_path):
    about = [["Cell", 7], ["Mass", "Area"], [1.5, 2.5]]
    assert_is_the_log(workbook(tmp_path / "a.xlsx", Info=about, Data=[["Test 7"], [], *ROWS]))
    for times in (DATES, [timedelta(seconds=t) for t in TIME]):
        rows = [("Time", "Current", "Voltage"), *zip(times, CURRENT, VOLTAGE, strict=True)]
        assert_is_the_log(workbook(tmp_path / "a.xlsx", Data=rows))


def test_of_two_logs_in_a_workbook_the_step_names_one(tmp_path):
    path = workbook(tmp_path / "a.xlsx", One=ROWS[:3], Two=ROWS)
    with pytest.raises(fb.InputError, match="cannot choose between the sheets 'One', 'Two'"):
        fb.follow(path)
    assert_is_the_log(path, 'with sheet "Two"')


def test_a_formula_is_not_run(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[*ROWS, [2000, "=1+1", 3]])
    with pytest.raises(fb.InputError, match="row 6: 'I/mA' is empty"):
        fb.follow(path)


def test_a_gzipped_log_is_read(tmp_path):
    (tmp_path / "log.bdf.gz").write_bytes(gzip.compress(TEXT.encode()))
    assert_is_the_log(tmp_path / "log.bdf.gz")


def test_what_would_unpack_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "LIMIT", sources.LIMIT._replace(bytes=10**4))
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0,1\n" * 10**4))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("sheet.xml", " " * 10**5)
    for name in ("a.gz", "a.xlsx"):
        with pytest.raises(fb.InputError, match="unpacked, it is past the limit"):
            fb.follow(tmp_path / name)


@pytest.mark.parametrize("start", [b"PK\3\4", b"\x1f\x8b", b"PAR1"])
def test_a_damaged_container_is_refused(start, tmp_path):
    (tmp_path / "log").write_bytes(start + bytes(40))
    with pytest.raises(fb.InputError, match="CSV"):
        fb.follow(tmp_path / "log")


def test_parquet_without_its_library_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    (tmp_path / "log.parquet").write_bytes(b"PAR1\0")
    with pytest.raises(fb.InputError, match="pip install pyarrow"):
        fb.follow(tmp_path / "log.parquet")


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gbk", "时间(min),电流(mA),电压(V)"),
        ("big5", "時間(min),電流(mA),電壓(V)"),
        ("cp932", "時間[分],電流[mA],電圧[V]"),
        ("cp949", "시간(분),전류(mA),전압(V)"),
        ("cp1251", "Время (мин),Ток (мА),Напряжение (В)"),
        ("cp1250", "Czas [min],Prąd [mA],Napięcie [V]"),
        # These are known only by their units, so the code page is told from the words alone.
        ("gbk", "运行时长(min),实际输出(mA),正负极之间(V)"),
        ("cp932", "けいか[min],しゅつりょく[mA],たんし[V]"),
        ("cp1251", "Длительность (min),Нагрузка (mA),На выводах (V)"),
        ("cp1253", "Χρόνος (min),Ρεύμα (mA),Τάση (V)"),
        ("cp1252", "Durée (min),Intensité (mA),Différence (V)"),
    ],
)
def test_titles_in_a_code_page_are_not_garbled(encoding, header, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(header + TEXT[TEXT.index("\n") :], encoding)
    assert_is_the_log(path)
    (note,) = fb.follow(path).load.notes
    assert all(title in note for title in header.split(",")) and "encoding is taken" in note


def test_the_step_may_give_the_code_page(tmp_path):
    (tmp_path / "log.csv").write_text(TEXT.replace("Time [min]", "Idő"), "cp1250")
    assert_is_the_log(tmp_path / "log.csv", 'with encoding cp1250 and time "Idő" in min')
