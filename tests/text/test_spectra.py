"""Measured spectra are read as instruments and people save them, or refused with the cause."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import fem_battery as fb

F = np.geomspace(1e4, 1e-2, 13)
Z = 0.01 + 0.02 / (1 + 0.05j * F) + 0.003 / np.sqrt(1j * F) + 2e-7j * F
DEGREES = np.angle(Z, deg=True)
quiet = pytest.mark.filterwarnings("error::fem_battery.ModelWarning")


def written(folder, header, *columns, between=",", encoding="utf-8"):
    rows = [between.join(f"{value:.10g}" for value in row) for row in zip(*columns, strict=True)]
    (path := folder / "cell.txt").write_text("\n".join([header, *rows, ""]), encoding)
    return path


def check(spectrum, z=Z):
    np.testing.assert_allclose(spectrum.frequency, F[::-1], rtol=1e-8)
    np.testing.assert_allclose(spectrum.z, z[::-1], rtol=1e-8)


@quiet
@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Frequency [Hz],Re Z [Ohm],Im Z [Ohm]", (F, Z.real, Z.imag)),
        ("freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,time/s", (F, Z.real, -Z.imag, F)),
        ("Z' (mΩ),−Z″ (mΩ),f (kHz)", (1e3 * Z.real, -1e3 * Z.imag, F / 1e3)),
        ("Freq(Hz),Z'(a),Z''(b)", (F, Z.real, Z.imag)),
        ("Frequency_mHz,Z_Real_kOhm,Z_Imag_µOhm", (1e3 * F, Z.real / 1e3, 1e6 * Z.imag)),
        ("Frequency (Hz),|Z| (mOhm),-Phase (°)", (F, 1e3 * abs(Z), -DEGREES)),
        ("omega [rad/s],Zmod,Phase [rad]", (2 * np.pi * F, abs(Z), np.angle(Z))),
        ("Cell 7, 25 C, rested\nFrequency,Real,Imaginary\nHz,Ohm,Ohm", (F, Z.real, Z.imag)),
        ("Frequency / Hz,Real Impedance / ohm,Imaginary Impedance / ohm", (F, Z.real, Z.imag)),
    ],
)
def test_each_form_of_table_gives_the_same_spectrum(tmp_path, header, columns):
    check(fb.read_spectrum(written(tmp_path, header, *columns)))


@quiet
def test_arrays_frames_and_workbooks_give_it_too(tmp_path):
    frame = pd.DataFrame({"f [Hz]": F, "Re Z [mOhm]": 1e3 * Z.real, "-Im Z [mOhm]": -1e3 * Z.imag})
    with pd.ExcelWriter(book := tmp_path / "cell.xlsx") as writer:
        pd.DataFrame({"Time [s]": F, "Voltage [V]": F}).to_excel(writer, sheet_name="rest")
        frame.to_excel(writer, sheet_name="EIS")
    tables = (F, Z), (list(F), list(Z)), (F, Z.real, Z.imag), {"freq": F, "Z [mOhm]": 1e3 * Z}
    for source in (*tables, frame, frame.set_index("f [Hz]"), book):
        check(fb.read_spectrum(source))


@quiet
def test_a_gamry_file_gives_its_impedances_and_not_its_longer_rest(tmp_path):
    rest = "".join(f"\t{n}\t{n}\t3.7\t0\n" for n in range(40))
    header = (
        f"EXPLAIN\nTAG\tEISPOT\nOCVCURVE\tTABLE\t40\n\tPt\tT\tVf\tVm\n\t#\ts\tV vs. Ref.\tV\n{rest}"
        "ZCURVE\tTABLE\n\tPt\tFreq\tZreal\tZimag\tZmod\tZphz\n\t#\tHz\tohm\tohm\tohm\t°"
    )
    columns = np.arange(13), F, Z.real, Z.imag, abs(Z), DEGREES
    path = written(tmp_path, "", *columns, between="\t")
    path.write_text(header + path.read_text().replace("\n", "\n\t")[:-1], "cp1252")
    check(fb.read_spectrum(path))
    with pytest.raises(fb.InputError, match="no ZCURVE"):
        fb.read_spectrum("tests/data/logs/gamry.dta")


@quiet
def test_one_of_several_spectra_is_chosen_by_soc_or_by_number(tmp_path):
    savemat(matlab := tmp_path / "cell.mat", {"f": F, "Z": np.c_[2 * Z, Z], "SOC": [10, 50]})
    both = np.r_[2 * Z, Z]
    table = written(
        tmp_path, "f,Re,Im,SOC", np.r_[F, F], both.real, both.imag, np.repeat([0.1, 0.5], 13)
    )
    for source in (matlab, table):
        check(fb.read_spectrum(source, soc=0.5))
        check(fb.read_spectrum(source, number=1), 2 * Z)
        with pytest.raises(fb.InputError, match=r"by its SOC \(0.1, 0.5\)"):
            fb.read_spectrum(source)
        with pytest.raises(fb.InputError, match=r"no spectrum at SOC 0\.3"):
            fb.read_spectrum(source, soc=0.3)
    with pytest.raises(fb.InputError, match="by its number"):
        fb.read_spectrum((np.r_[F, F], both), soc=0.5)


def test_spectra_that_are_mixed_or_of_doubtful_sign_get_a_warning():
    with pytest.warns(fb.ModelWarning, match="come again.* 100%"):
        fb.read_spectrum((np.r_[F, F[::-1]], np.r_[Z, 2 * Z[::-1]]))
    with pytest.warns(fb.ModelWarning, match="positive throughout"):
        fb.read_spectrum((F[2:4], Z[2:4].conj()))


def test_real_files_are_read(data):
    (path,) = (data / "measured/lgm50").glob("*.mat")
    spectrum = fb.read_spectrum(path, soc=0.1)
    assert spectrum.z.size == 65 and spectrum.z[-1] == pytest.approx(0.0140357 - 3.703993e-5j)
    with pytest.warns(fb.ModelWarning, match="no frequency are left out"):
        spectrum = fb.read_spectrum(data / "cyclers/p492_sparse.csv", number=1)
    assert spectrum.z[0] == pytest.approx(1.2952 - 0.73228j)


def test_what_is_assumed_is_said(tmp_path):
    with pytest.warns(fb.ModelWarning) as said:
        check(fb.read_spectrum(written(tmp_path, "", F, Z.real, -Z.imag)))
    assert "no labels" in str(said[0].message) and "-Im Z" in str(said[1].message)


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ("Time [s],Re,Im", (F, Z.real, Z.imag), "no frequency"),
        ("f,Re,Current", (F, Z.real, Z.imag), "no impedance"),
        ("f,Re Z [Ohm cm2],Im Z [Ohm cm2]", (F, Z.real, Z.imag), "whole cell"),
        ("f,Re Z [MOHM],Im Z [MOHM]", (F, Z.real, Z.imag), "'MOHM'"),
        ("f,Re Z [mOhm],Im Z", (F, Z.real, Z.imag), "only one part"),
        ("f,Zmod,Phase", (F, abs(Z), np.angle(Z)), "degrees or radians"),
        ("f,Re,Im,-Im", (F, Z.real, Z.imag, Z.imag), "cannot choose"),
        ("f,Re,Im", (F, Z.imag, Z.real), "real part"),
        ("f,Re,Im", (np.log10(F), Z.real, Z.imag), "line 11: a frequency is negative"),
        ("f,Re,Im", (F, Z.real, np.where(F < 1, np.nan, Z.imag)), "line 11"),
        ("f,Re,Im", (np.arange(1, 5002), *np.ones((2, 5001))), "limit of 5000"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, header, columns, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.read_spectrum(written(tmp_path, header, *columns))
