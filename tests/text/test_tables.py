import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_battery import InputError
from fem_battery.text import tables as _tables
from fem_battery.text.quantities import CURRENT, TIME
from fem_battery.text.tables import read_table

TIMES, CURRENTS = [0, 30, 1800, 5400], [0.5, -1.25, 0.002, 3]
ROWS = "0,0.5\n30,-1.25\n1800,0.002\n5400,3\n"
CLEAN = "Time [s],Current [A]\n" + ROWS
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")

AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": ("Prüfung bei 25 °C\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "decimal commas": CONTINENTAL,
    "thousands": CONTINENTAL.replace("1800", "1.800").replace("5400", "5 400"),
    "quoted decimal commas": 'Time [s],Current [A]\n0,"0,5"\n30,"-1,25"\n1800,"0,002"\n5400,3',
    "spaces": CLEAN.replace(",", "   "),
    "titles and blank rows": "Cell 7, test 2\nCapacity,5\n\n" + CLEAN + "\n,\nEnd of test\n",
    "comments": "# a drive cycle,\n# time [s],current [A]\n" + ROWS.replace("30,", "# hill\n30,"),
    "joined files": CLEAN.replace("1800,", "Time [s],Current [A]\n1800,"),
    "row of units": "Time,Current\nmin,mA\n0,500\n0.5,-1250\n30,2\n90,3000",
    "row of units with a ratio": "Time,Current,dV/dt\nmin,mA,mV/s\n"
    + "0,500,1\n0.5,-1250,1\n30,2,1\n90,3000,1",
    "a rule under the header": "Time,Current\n-----,-----\n" + ROWS,
    "units after slashes": "<I>/mA\ttime/min\n500\t0\n-1250\t0.5\n2\t30\n3000\t90",
    "another language": "Zeit (s);Strom (A)\n" + CONTINENTAL.split("\n", 1)[1],
    "cycler": "Mode,Step_Time(s),Test_Time(s),T [K],Current(A)\n"
    + "".join(f"CC,1,{t},298,{i}\n" for t, i in zip(TIMES, CURRENTS, strict=True)),
    "units as labels": "Cell,7,a\nTime,Amps,Volts\n" + ROWS.replace("\n", ",4\n"),
    "words apart and together": "TESTTIME,m_amps\n0,500\n30,-1250\n1800,2\n5400,3000",
    "clock": "Time,I\n0:00:00,0.5\n0:00:30,−1.25\n0:30:00,2e-3\n1:30:00,+3",
}


def written(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def columns(path):
    sheet = read_table(path)
    return [sheet.column(sheet.find(each), each) for each in (TIME, CURRENT)]


@pytest.mark.parametrize("name", AS_SAVED)
def test_files_as_people_save_them_give_the_clean_values(name, tmp_path):
    # A change of unit rounds once.
    np.testing.assert_allclose(columns(written(tmp_path, AS_SAVED[name])), [TIMES, CURRENTS], 1e-15)


def test_a_file_with_no_header_keeps_its_first_row(tmp_path):
    sheet = read_table(written(tmp_path, "My test\n" + ROWS))
    assert sheet.header == ()
    assert sheet.column(0).tolist() == TIMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0,0.5", "n/a,0.5"), "line 2: 'Time .s.' is 'n/a'"),
        (CLEAN.replace("0,0.5", "#DIV/0!,0.5"), "line 2: 'Time .s.' is '#DIV/0!'"),
        (CLEAN.replace("0,0.5", "0,"), "line 2: 'Current .A.' is empty"),
        (CLEAN.replace("-1.25", "-1,25"), "line 3: there are 3 values"),
        (CLEAN.replace("[A]", "[A/m2]"), "is in 'A/m2'"),
        (CLEAN.replace("\n", "\ns,mA\n", 1), "is in 'A or mA'"),
        ("t\tI\n0\t1,250\n1\t2,500\n", "decimals or thousands"),
        ("t,Set [A],Actual [A]\n0,1,1\n1,1,1\n", "cannot choose between"),
        ("Time [s],Current [A]\n", "found no table"),
        ("0,1\n" * (_tables.MAX_ROWS + 1), "past the limit"),
        ("0 " * _tables.MAX_LINE, "past the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        columns(written(tmp_path, content))


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=8),
    style=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."), ("|", ".")]
    ),
    header=st.booleans(),
)
def test_any_numbers_read_back_exactly(tmp_path_factory, rows, style, header):
    delimiter, mark = style
    lines = [("Time [s]", "Current [A]")] * header + [map(repr, row) for row in rows]
    text = "\n".join(delimiter.join(line).replace(".", mark) for line in lines)
    sheet = read_table(written(tmp_path_factory.getbasetemp(), text))
    assert list(zip(sheet.column(0), sheet.column(1), strict=True)) == rows


@given(st.lists(st.sampled_from([*'01,,;.\t\n\n "#-e:', "t", "I [A]", "\n1,2\n"]), max_size=40))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    try:
        sheet = read_table(written(tmp_path_factory.getbasetemp(), "".join(pieces)))
        values = [sheet.column(i, TIME) for i in range(sheet.width)]
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert np.isfinite(values).all()
