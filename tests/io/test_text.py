"""Delimited text as NumPy, pandas, R, MATLAB and spreadsheets save it."""

import tracemalloc

import numpy as np
import pytest

from torchvi.io import _text, read_array

TABLE = [[0.5, -1.25, 1234.5], [2.0, 0.001, -3.0]]
PLAIN = "0.5,-1.25,1234.5\n2,0.001,-3\n"
GERMAN = "0,5;-1,25;1234,5\n2;1,00E-03;-3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None):
        (tmp_path / "x.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_array(tmp_path / "x.csv", name="y", columns=columns).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.strip(),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\r\r\n") + ",,,\n\x1a",
        PLAIN.replace(",", ", ").replace("-", "\N{MINUS SIGN}"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-32"),
        "# made by savetxt, 2 rows\n" + PLAIN + "# end\n",
        "Run 3; 2024-01-02,,\n\nx1,x2,x3\n" + PLAIN,
        "1st,2nd,3rd\n" + PLAIN,
        "#####\n#made by me\n%x,y,z\n" + PLAIN + "#end\n",
        "Samples,2\n" + PLAIN,
        "Rate,1000\nGain,2.5\nx,y,z\n" + PLAIN,
        "Run 3 of 12\n" + PLAIN.replace(",", " "),
        "0,1,2\n0.5,-1.25,1234.5\n2.0,0.001,-3.0\n",
        "id,0,1,2\ns1,0.5,-1.25,1234.5\ns2,2.0,0.001,-3.0\n",
        "Unnamed: 0,0,1,2\n0,0.5,-1.25,1234.5\n1,2,0.001,-3\n",
        ",a,b,c\nid,,,\n0,0.5,-1.25,1234.5\n1,2,0.001,-3\n",
        '"V1" "V2" "V3"\n"1" 0.5 -1.25 1234.5\n"2" 2 0.001 -3\n',
        "#1,0.5,-1.25,1234.5\n#2,2,0.001,-3\n",
        PLAIN.replace("\n", "\n\n"),
        ",0,1,2\n0,0.5,-1.25,1234.5\n1,2,0.001,-3\n",
        '"","V1","V2","V3"\n"1",0.5,-1.25,1234.5\n"2",2,0.001,-3\n',
        "name,a,b,c\nfirst,0.5,-1.25,1234.5\nsecond,2,0.001,-3\n",
        ",,,\n,a,b,c\n,0.5,-1.25,1234.5\n,2,0.001,-3\n",
        '0.5,-1.25,"1,234.5"\n2,0.001,-3\n',
        "   5.0000000e-01  -1.2500000e+00   1.2345D+03\n   2.0   1.0000000e-03  -3.0\n",
        GERMAN,
        "sep=;\n" + GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\N{NO-BREAK SPACE}234"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.replace(";", " "),
        ("Größe;Höhe;µ\n" + GERMAN).encode("cp1252"),
    ],
)
def test_spellings_of_one_table(read, text):
    assert read(text) == TABLE


@pytest.mark.parametrize(
    ("text", "columns", "wanted"),
    [
        ("value\n0.5\n-1\n", 2, [[0.5, -1]]),
        ("0.5\n-1\n", 1, [[0.5], [-1]]),
        ("1,5\n0,05\n", None, [[1.5, 0.05]]),
        ("1,5\n0\n2,5\n", None, [[1.5, 0, 2.5]]),
        ("1,5\n2,25\n", 2, [[1, 5], [2, 25]]),
        ("a,b\n1,5\n2,25\n", None, [[1, 5], [2, 25]]),
        ("a,b,c\n0,1,2\n3,4,5\n", None, [[0, 1, 2], [3, 4, 5]]),
        ("id,0,1\ns1,3,4\n", None, [[3, 4]]),
        ("400,410,420\n0.5,1.5,2.5\n", None, [[0.5, 1.5, 2.5]]),
        ("1+2i,3 - 1i\n1,2i\n", None, [[1 + 2j, 3 - 1j], [1, 2j]]),
        (" (1e0+2e0j)  (3-1j)\n", None, [[1 + 2j, 3 - 1j]]),
        ("1,2,3\n4,5,6\n", None, [[1, 2, 3], [4, 5, 6]]),
        ("Sensor 1\n0.5\n-1\n", None, [[0.5, -1]]),
        ("0\n0.5\n1.5\n", 2, [[0.5, 1.5]]),
        ("0\n0.5\n1.5\n", 3, [[0, 0.5, 1.5]]),
        ("0\n0\n1.5\n", None, [[0, 0, 1.5]]),
        ('"x"\n"1" 0.5\n"2" 2.5\n', None, [[0.5, 2.5]]),
    ],
)
def test_narrow_tables(read, text, columns, wanted):
    assert read(text, columns) == wanted


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,25\n", "two whole numbers or one with a decimal comma"),
        ("1.234;5\n6;7\n", "decimals or thousands"),
        ("1,234\t5\n6\t7\n", "decimals or thousands"),
        ("1,5;2.5\n", "mixes decimal points and decimal commas"),
        ("0,1,2\n5,0,7\n", "line 1 holds 0, 1, 2, and may be a header or data"),
        ("0,1,2\n" + PLAIN, "a header or data"),
        ("0\n0.5\n1.5\n", "a header or data"),
        ("V1 V2\n1 0.5 1.5\n2 2.5 3.5\n", "row numbers or data"),
        ("0.5,1.5,cat\n2.5,3.5,dog\n4.5,5.5,\n", "line 3 has 2 value"),
        ("0.5,1.5,cat\n2.5,3.5,dog\n4.5\n", "line 1, column 1"),
        ("0.5,1.5,2.5,outlier\n1.5,2.5,3.5\n", "line 1 has 4"),
        ("0.5 1.5 # note\n1.5 2.5\n", "line 1 has 4"),
        ("a,0.5,1.5\nb,2.5,3.5\nc,4.5\n", "line 3 has 1 value"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "line 3 is named 'Total'"),
        ("a,1\nb,2,3\n", "line 1 has 1"),
        ("a,1.5\nb,oops\nc,2.5\n", "holds 'oops'"),
        ("name,x,y\na,,\nb,1,2\n", "line 2 has 0"),
        ("a,NA,NA\nb,1,2\n", "holds 'NA'"),
        ("1.5,2.5\n,\n4.5,5.5\n", "line 2 has only empty cells"),
        ("a\tb\n\t\n4.5\t5.5\n", "line 2 has only empty cells"),
        (",\n4.5,5.5\n", "line 1 has only empty cells"),
        ("1,oops,3\n4,5,6\n", "line 1, column 2 holds 'oops'"),
        ("#N/A,2,3\n4,5,6\n", "line 1, column 1 holds '#N/A'"),
        ("NA\n1.5\n", "line 1, column 1 holds 'NA'"),
        ("1+2k,3-1i\n1+0i,2i\n", "holds '1\\+2k', which is not a number"),
        ("1,2,3\n4,,6\n", "line 2, column 2 holds nothing"),
        ("id,a,b\n0,1.5,\n1,2.5,\n", "line 2 holds nothing below 'b'"),
        ("n/a,3998,3996\n0.5,0.25,0.5\n", "line 1, column 1 holds 'n/a'"),
        ("id,,400.5,401.0\na,0.5,0.25,0.5\n", "line 1, column 2 holds nothing"),
        ("date,a\n45293,0.5\n45304,1.5\n", "row numbers or data"),
        ("1,2,3\n4,5\n", "line 2 has 2 value"),
        ("1.5\n2\n\n3\n", "line 3 holds no number"),
        ('value\n""\n1.5\n', "column 1 .* is NaN"),
        ("1,2,3\n4,1e999,6\n", "row 2, column 2 .* is inf"),
        ("a,b,c\n", "no rows of numbers"),
        (b"PK\3\4\0\0", "not text"),
    ],
)
def test_doubt_is_named_and_not_guessed(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize("error", ["#N/D", "#Н/Д", "#¡DIV/0!", "#¡VALOR!", "#####", "Err:502"])
@pytest.mark.parametrize("row", ["{0};3,5", "{0};{0}", "{0};", "{0};3,5;outlier"])
@pytest.mark.parametrize("place", range(3))
def test_a_row_that_starts_with_a_spreadsheets_error_is_not_dropped(read, error, row, place):
    lines = ["1,5;2,5", "4,5;5,5"]
    lines.insert(place, row.format(error))
    with pytest.raises(ValueError, match=f"line {place + 1}"):
        read("\n".join(lines))


LONG = np.random.default_rng(0).normal(size=(1500, 20)).round(6)


def long_lines():
    return [f"s{k};" + ";".join(map(str, row)) for k, row in enumerate(LONG.tolist())]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace(".", ",").replace("\n", ";\r\r\n"),
        lambda text: text.replace(";", " \t ").replace("s1400", "# late\n\ns1400"),
        lambda text: text.replace(";", ",").replace("s1400", '"Größe, 5"').encode("cp1252"),
        lambda text: text.replace(";", "\t").encode("utf-16"),
    ],
)
def test_a_file_of_many_blocks(read, save):
    text = "\n".join(long_lines())
    assert len(text) > 2 * _text._BLOCK_BYTES
    assert read(save(text)) == LONG.tolist()


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("s;1;2", "line 1501 has 2 value"),
        ("s" + ";1" * 21, "line 1501 has 21 value"),
        ("s" + ";1" * 19 + ";oops", "line 1501, column 21 holds 'oops'"),
        ("s" + ";1,5" * 20, "mixes decimal points and decimal commas"),
        (";;\ns" + ";1" * 20, "line 1501 has only empty cells"),
        ("Mean" + ";1" * 20, "line 1501 is named 'Mean'"),
    ],
)
def test_a_fault_far_below_the_first_lines_is_found(read, last, cause):
    with pytest.raises(ValueError, match=cause):
        read("\n".join([*long_lines(), last]))


def test_the_decimal_mark_may_first_show_far_down(read):
    assert read("7\t3\n" * 40_000 + "1,5\t2\n")[-2:] == [[7, 3], [1.5, 2]]


def test_memory_stays_below_three_times_the_array(tmp_path):
    (tmp_path / "x.csv").write_text((",".join(["-1.234567890123456e-01"] * 500) + "\n") * 600)
    tracemalloc.start()
    array = read_array(tmp_path / "x.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert array.shape == (600, 500)
    assert peak < 3 * array.nbytes


def test_a_file_over_the_limit_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(_text, "MAX_TEXT_BYTES", 10)
    monkeypatch.delattr(_text, "decode")
    with pytest.raises(ValueError, match="the limit is 10"):
        read(PLAIN)
