"""Simulated gammas in a CSV file."""

import pytest
from numpy.testing import assert_allclose

from gammapy_basil import read_simulation

PLAIN = "gammaness,energy [GeV],theta2 [deg2],weight\n0.9,500,0.01,2\n0.45,1234.5,2.5e-3,1\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, text, encoding="utf-8", name="gammas.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_simulation(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (PLAIN.replace("\n", "\r"), "utf-8"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        (EUROPEAN, "utf-8"),
        (PLAIN.replace("1234.5", '"1,234.5"'), "utf-8"),
        (EUROPEAN.replace("1234,5", "1.234,5"), "utf-8"),
        ("# gammas, zenith 20 deg, south, prod5, simulated\n" + PLAIN, "utf-8"),
        ("sep=;\n" + EUROPEAN, "utf-8"),
        ("Gammas of 2024, at 20 deg,,\n,,,\n" + PLAIN.replace("\n", ",,\n,,,\n"), "utf-8"),
        ('"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1], "utf-8"),
        (PLAIN.replace("\n", ',"a note, of words"\n'), "utf-8"),
        (PLAIN.replace(" [deg2]", " (deg²)").replace(",", " , "), "utf-8"),
    ],
)
def test_it_is_read_as_spreadsheets_save_it(tmp_path, text, encoding):
    gammas = read(tmp_path, text, encoding)
    found = [gammas[name] for name in ("GAMMANESS", "ENERGY", "THETA2", "WEIGHT")]
    assert_allclose(found, [[0.9, 0.45], [0.5, 1.2345], [0.01, 0.0025], [2, 1]], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN + "0.5,#VALUE!,0.01,1\n", "column energy is '#VALUE!' in row 4"),
        (PLAIN + "\n0.5,700,,1\n", "column theta2 is empty in row 5"),
        (PLAIN + "0.5,700\n", "is empty in row 4"),
        (PLAIN + '0.5,"1,700",0.01,1\n', "'1,700' in row 4"),
        (EUROPEAN + "0,5;1.700;0,01;1\n", "'1.700' in row 4"),
        (PLAIN + "0.5,1,700,0.01,1\n", "row 4 has 5 cells"),
        (PLAIN + "Total,,,3\n", "'Total' in row 4"),
        (PLAIN.replace("\n0.9", "\nn/a,n/a,n/a,n/a\n0.9"), "'n/a' in row 2"),
        (PLAIN.replace("\n", ",note\n").replace("2,note", '2,"note'), "quote"),
        (PLAIN.replace("weight", "Gammaness"), "GAMMANESS twice"),
        (PLAIN.replace("GeV", "deg"), "energy is in deg"),
        (PLAIN.split("\n", 1)[1], "no row of column names"),
    ],
)
def test_a_fault_is_named_by_its_row(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


def test_so_it_is_in_an_ecsv_file(tmp_path):
    read(tmp_path, PLAIN).write(tmp_path / "good.ecsv")
    text = (tmp_path / "good.ecsv").read_text().replace("0.45", "high")
    with pytest.raises(ValueError, match=r"GAMMANESS.*high"):
        read(tmp_path, text, name="bad.ecsv")
