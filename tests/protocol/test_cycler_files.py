"""One test, laid out as each make of cycler exports it, gives one load and one voltage."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest

from fem_battery import InputError, ModelWarning, parse_step

# Seconds, amperes with discharge negative, and volts.
TEST = [(0, 0, 4.1), (18, -1.25, 4.0), (3600, -1.25, 3.5), (3618, 0.5, 3.7), (90000, 0.5, 4.2)]
EC_LAB = "EC-Lab ASCII FILE\n" + "Setting : none\n" * 500 + "Is   0,000   1,250\n" * 3
BASYTEC = "~Resultfile from Basytec Battery Test System\n~Testchannel: 1814 14\n~\n"

# The lines above the data, and a row. Tabs stand for the delimiter that is given first.
EXPORTS = {
    "EC-Lab": (
        "\t",
        EC_LAB + "mode\tox/red\tcontrol changes\ttime/s\tcontrol/V\tEwe/V\tcontrol/mA\t<I>/mA\t",
        "1\t0\t1\t{t},0E+000\t0,0E+000\t{comma_v}\t9,0E+000\t{ma:.0f},0E+000",
    ),
    "EC-Lab with a reference electrode": (
        "\t",
        "time/s\tEwe/V\tEce/V\tI/mA\tEwe-Ece/V",
        "{t}\t4.3\t0.1\t{ma}\t{v}",
    ),
    "BT-Lab": ("\t", "time/s\tcontrol/V\tEcell/V\tI/mA\tstep time/s", "{t}\t0\t{v}\t{ma}\t1"),
    "Arbin": (
        ",",
        "Date_Time\tTest_Time(s)\tStep_Time(s)\tCurrent(A)\tVoltage(V)\tACR(Ohm)\tAux_Voltage_1(V)",
        "{date:%m/%d/%Y %H:%M:%S}\t{t}\t1\t{i}\t{v}\t\t0.1",
    ),
    "Maccor": (
        "\t",
        "Date of Test:\t03/05/2024\nRec#\tTest (Sec)\tStep (Sec)\tAmp-hr\tAmps\tVolts\tState\tES",
        "1\t{t}\t1\t0\t{size}\t{v}\t{state}\t0",
    ),
    "Maccor in days and milliamperes": (
        "\t",
        "Rec#\tTestTime\tStepTime\tmAmp-hr\tmAmps\tVolts\tMD",
        "1\t  {days}d {date:%H:%M:%S}.00\t  0d 00:00:01.00\t0\t{size}e3\t{v}\t{state}",
    ),
    "Neware": (
        ",",
        "DataPoint\tStep Type\tTime\tCumulative Time\tCurrent(mA)\tVoltage(V)\tPower(W)",
        "1\t{words}\t00:00:01\t{hours}:{date:%M:%S}\t{ma}\t{v}\t7",
    ),
    "Neware by date": (
        ",",
        "Status\tCur(mA)\tVoltage(V)\tRelative Time(h:min:s.ms)\tAbsolute Time",
        "{words}\t{size}e3\t{v}\t0:00:01.000\t{date}",
    ),
    "Basytec": (
        " ",
        BASYTEC + "~Time[h]\tDateTime\tt-Step[h]\tCommand\tU[V]\tI[A]\tT1[°C]\tState",
        "{h}\t{date:%d.%m.%Y %H:%M:%S}\t0\tTable\t{v}\t{i}\t25.1\t1",
    ),
    "Digatron": (
        ";",
        "Time Stamp\tProg Time\tStep Time\tVoltage\tCurrent\n\t\t\t[V]\t[A]",
        "{date:%d.%m.%Y %H:%M}\t{hours}:{date:%M:%S}\t0:00:01\t{v}\t{i}",
    ),
}


def export(folder, name):
    delimiter, head, row = EXPORTS[name]
    lines = [head]
    for t, i, v in TEST:
        sign = int(np.sign(i))
        forms = {"h": t / 3600, "hours": t // 3600, "days": t // 86400, "ma": 1e3 * i}
        forms |= {"date": datetime(2024, 3, 5) + timedelta(seconds=t), "size": abs(i)}
        forms |= {"state": "RCD"[sign], "words": ["Rest", "CC_Chg", "CC_DChg"][sign]}
        lines.append(row.format(t=t, i=i, v=v, comma_v=str(v).replace(".", ","), **forms))
    text = "\n".join(lines).replace("\t", delimiter)
    (folder / "test.txt").write_text(text, encoding="cp1252", newline="\r\n")


@pytest.mark.parametrize("name", EXPORTS)
def test_each_cyclers_export_gives_the_same_samples(name, tmp_path):
    export(tmp_path, name)
    with warnings.catch_warnings(action="error"):
        read = parse_step("Follow test.txt with discharge negative", folder=tmp_path).load
    # A change of unit rounds once or twice.
    np.testing.assert_allclose(np.transpose([read.time, -read.values, read.voltage]), TEST, 1e-15)


def test_a_direction_in_words_needs_no_sign_convention(tmp_path):
    export(tmp_path, "Maccor")
    read = parse_step("Follow test.txt", folder=tmp_path).load
    assert read.values.tolist() == [-current for _, current, _ in TEST]


@pytest.mark.parametrize(
    ("word", "sign"),
    [("CC_DisChg", 1), ("CC_DChg", 1), ("CCDChg", 1), ("DCH", 1), ("StandardCharge", -1)],
)
def test_each_word_for_a_direction_is_understood(word, sign, tmp_path):
    rows = f"0,1e-6,4.1,Rest\n0,2,4.1,{word}\n1,2,4.1,{word}\n"
    (tmp_path / "test.csv").write_text("t,I,E [V vs. Li/Li+],Status\n" + rows)
    read = parse_step("Follow test.csv", folder=tmp_path).load
    assert (read.values[-1], read.voltage[-1]) == (2 * sign, 4.1)


def test_discharge_that_is_wrongly_said_to_be_negative_gets_a_warning(tmp_path):
    (tmp_path / "test.csv").write_text("t,I,U\n" + "".join(f"{t},{-i},{v}\n" for t, i, v in TEST))
    with pytest.warns(ModelWarning, match="remove 'with discharge negative'"):
        parse_step("Follow test.csv with discharge negative", folder=tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,I\n03/05/2024 10:00,1\n03/07/2024 10:00,1\n", "may be day first or month first"),
        ("Test Time [s] Current [A] Voltage [V]\n0 1 4\n1 2 3\n", "4 words, but there are 3"),
        ("t,I\n5,1\n", "test.txt: a profile needs two or more samples"),
        ("t_s,I_m_A\n0,1\n1,1\n", "no column holds the current"),
        ("Time,Current\nsecunde,milliamperes\n0,1\n1,1\n", "is in 'secunde'"),
        ("t,I,Mode,State\n0,1,C,D\n1,1,C,D\n", "line 2: .* one column says charge"),
        ("t,I,State\n0,1,Charge\n1,1,CV\n", "line 3: .* neither charge nor discharge"),
        ("PK\3\4\0\0", "Export it as CSV"),
    ],
)
def test_an_export_that_could_be_misread_is_refused(text, message, tmp_path):
    (tmp_path / "test.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        parse_step("Follow test.txt", folder=tmp_path)


def test_the_voltage_can_be_the_load(tmp_path):
    export(tmp_path, "Arbin")
    step = parse_step("Follow test.txt as voltage", folder=tmp_path)
    assert (step.unit, step.load.values.tolist()) == ("V", [volts for *_, volts in TEST])
