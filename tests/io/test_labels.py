"""Headers of numbers and columns of labels: read rightly, or refused with the option to add."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.linalg

from torchvi.io import read_array

VALUES = [[0.12, 0.5, 0.31], [0.75, 0.25, 0.5]]
BODY = "{}0.12,0.5,0.31\n{}0.75,0.25,0.5\n"

NEIGHBOURS = {
    "plain": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "title": lambda text: "Absorbance, run 3 of 2024-01-02\n\n" + text,
    "two titles": lambda text: "Lab B,,,\nExported 02.01.2024 10:30,,,\n,,,\n" + text,
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "quotes": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
}


@pytest.fixture
def read(tmp_path):
    def read(text, options="", columns=None):
        (tmp_path / "y.csv").write_text(text)
        return read_array(f"{tmp_path / 'y.csv'}:{options}", columns=columns).tolist()

    return read


@pytest.mark.parametrize("save", NEIGHBOURS.values(), ids=NEIGHBOURS)
@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("400.0,400.5,401.0", ("", "")),
        ("4000,3998,3996", ("", "")),
        ("532,450,633", ("", "")),
        ("sample,400.0,400.5,401.0", ("ctrl,", "treated,")),
        ("Probe,400.0,400.5,401.0", ("ctrl,", "treated,")),
        ("name,class,1.0,1.5,2.0", ("a,oak,", "b,ash,")),
        ("time,400.0,400.5,401.0", ("0.25,", "0.75,")),
        (",0.1,0.2,0.3", ("0,", "1,")),
        ("Unnamed: 0,a,b,c", ("0,", "1,")),
        ("Unnamed: 0.1,Unnamed: 0,a,b,c", ("0,7,", "1,3,")),
        ("index,a,b,c", ("0,", "1,")),
        ("ID,a,b,c", ("1,", "2,")),
        ("id,group,a,b,c", ("104,ctrl,", "87,ctrl,")),
        ("date,a,b,c", ("2024-01-02,", "2024-01-03,")),
        ("when,5,1,3", ("1/2/2024 9:30,", "1/2/2024 10:30,")),
    ],
)
def test_headers_and_labels_are_no_data(read, header, labels, save):
    assert read(save(f"{header}\n{BODY.format(*labels)}")) == VALUES


@pytest.mark.parametrize("names", [None, list("abcd"), [1, 2, 3, 4], [400.0, 400.5, 401.0, 401.5]])
@pytest.mark.parametrize(
    "index",
    [
        None,
        pd.RangeIndex(5),
        pd.RangeIndex(5, name="id"),
        pd.date_range("2024-01-01", periods=5, name="date"),
        pd.date_range("2024-01-01", periods=5, freq="h", tz="UTC", name="taken at"),
        pd.period_range("2024-01", periods=5, freq="M", name="month"),
    ],
)
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_what_pandas_writes(read, names, index, style):
    values = np.random.default_rng(1).normal(size=(5, 4))
    text = pd.DataFrame(values, index, names).to_csv(index=index is not None, **style)
    assert read(text) == values.tolist()


def test_an_uneven_calibration_above_counts_of_the_same_size(read):
    counts = np.random.default_rng(0).integers(100, 900, (3, 12)).tolist()
    rows = [[400 + 0.4 * k - 0.01 * k * k for k in range(12)], *counts]
    lines = [",".join(map(str, row)) for row in rows]
    assert read("\n".join(map(",".join, zip(["id", *"abc"], lines, strict=True)))) == counts
    with pytest.raises(ValueError, match="may be a header or data"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("0,1,2\n5,0,7\n", {"header=yes": [[5, 0, 7]], "header=no": [[0, 1, 2], [5, 0, 7]]}),
        (
            "400.0,400.5\n0.5,0.25\n",
            {"header=yes": [[0.5, 0.25]], "header=no": [[400, 400.5], [0.5, 0.25]]},
        ),
        (
            "sample,0.5,0.25\nblank,0.75,0.0\n",
            {"header=yes": [[0.75, 0]], "header=no": [[0.5, 0.25], [0.75, 0]]},
        ),
        (
            "t,a\n1,0.5\n2,1.5\n3,0.5\n4,0.5\n",
            {
                "labels=1": [[0.5, 1.5, 0.5, 0.5]],
                "labels=0": [[1, 0.5], [2, 1.5], [3, 0.5], [4, 0.5]],
            },
        ),
        (
            "nm,dye\n400.0,0.5\n400.5,1.5\n401.0,0.5\n401.5,0.5\n",
            {
                "labels=1": [[0.5, 1.5, 0.5, 0.5]],
                "labels=0": [[400, 0.5], [400.5, 1.5], [401, 0.5], [401.5, 0.5]],
            },
        ),
        ("1.234;5\n", {"decimal=point": [[1.234, 5]], "decimal=comma": [[1234, 5]]}),
        ("1,5\n2,25\n", {"decimal=point": [[1, 5], [2, 25]], "decimal=comma": [[1.5, 2.25]]}),
    ],
)
def test_an_ambiguous_file_names_the_options_that_settle_it(read, text, readings):
    for option, wanted in readings.items():
        with pytest.raises(ValueError, match=f"':{option}'"):
            read(text)
        assert read(text, option) == wanted


def test_a_row_of_units_below_the_header_is_named_by_its_line(read):
    with pytest.raises(ValueError, match="line 2"):
        read("date,a,b\n,-,-\n2024-01-02,0.5,1\n2024-01-03,0.25,2\n")


def test_options_combine(read):
    text = "Gain,2.5,3\n9,7.5,x,2\n" + BODY.format("1.5,", "2.5,")
    assert read(text, "skip=1,header=yes,labels=1") == VALUES
    assert read(BODY.format("", ""), "samples=columns") == np.transpose(VALUES).tolist()
    assert read("a,b,c\n" + BODY.format("", ""), "header=yes") == VALUES


def test_a_column_with_an_index_name_may_still_be_data(read):
    assert read("index,density\n1.33,1.0\n1.52,2.5\n") == [[1.33, 1], [1.52, 2.5]]
    assert read("t,a\n1,0.5\n2,1.5\n3,0.5\n4,0.5\n", columns=2)[3] == [4, 0.5]


@pytest.mark.parametrize(
    "matrix",
    [
        scipy.fft.dct(np.eye(16)),
        scipy.linalg.toeplitz(np.exp(-(np.arange(12) ** 2) / 9)),
        scipy.linalg.toeplitz(np.arange(9.0, 0, -1)),
        scipy.linalg.hilbert(12),
        np.vander(np.linspace(0, 1, 10), 5),
    ],
)
def test_matrices_whose_first_row_or_column_is_in_order_are_data(read, matrix):
    for values in (matrix.tolist(), matrix.T.tolist()):
        assert read("\n".join(",".join(f"{v:.17g}" for v in row) for row in values)) == values


def test_plain_data_never_loses_a_row_or_a_column(read):
    random, refused = np.random.default_rng(0), 0
    kinds = [
        lambda shape: random.normal(size=shape),
        lambda shape: random.normal(size=shape) * (random.random(shape) < 0.3),
        lambda shape: random.random(shape).cumsum(1),
        lambda shape: random.normal(size=shape) * 10.0 ** random.integers(-3, 4, (shape[0], 1)),
        lambda shape: random.poisson(20, shape),
        lambda shape: np.arange(1, 1 + shape[0] * shape[1]).reshape(shape),
    ]
    for k in range(600):
        values, text = kinds[k % 6]((random.integers(2, 9), random.integers(3, 12))), io.StringIO()
        np.savetxt(text, values, ("%.18e", "%.17g")[random.integers(2)], ",")
        try:
            assert read(text.getvalue()) == values.tolist()
        except ValueError:
            refused += 1
    assert refused <= 6


LAND = "soil,.08,.15,.21,.29,.38\nwater,.09,.07,.04,.02,.01\ngrass,.04,.08,.05,.45,.25\n"
REFLECTANCES = [[float(cell) for cell in line.split(",")[1:]] for line in LAND.split()]
NANOMETRES, WAVENUMBERS = "400,402,404,406,408\n", "25000,24876,24752,24631,24510\n"


@pytest.mark.parametrize("save", NEIGHBOURS.values(), ids=NEIGHBOURS)
@pytest.mark.parametrize(
    "header",
    [
        "name,a,b,c,d,e\n",
        "Class,442.7,559.8,664.6,832.8,1613.7\n",
        f"nm,{NANOMETRES}cm-1,{WAVENUMBERS}",
        f"Probe,{NANOMETRES}Wavenumber (1/cm),{WAVENUMBERS}",
        "name,B1,B3,B4,B8,B11\nwavelength,442.7,559.8,664.6,832.8,1613.7\n",
    ],
)
def test_bands_above_named_rows_are_no_sample(read, header, save):
    assert read(save(header + LAND)) == read(LAND) == REFLECTANCES


@pytest.mark.parametrize(
    ("header", "option"),
    [
        ("Cover,442.7,559.8,664.6,832.8,1613.7\n", "header=yes"),
        ("Cover,664.6,559.8,442.7,832.8,1613.7\n", "header=yes"),
        ("Cover,1.443,1.56,1.665,1.833,2.614\n", "header=yes"),
        (f"Cover,{NANOMETRES}Other,{WAVENUMBERS}", "skip=2"),
        ("Cover,a,b,c,d,e\nCentre,442.7,559.8,664.6,832.8,1613.7\n", "skip=2"),
    ],
)
def test_bands_under_an_unknown_name_are_asked_about(read, header, option):
    with pytest.raises(ValueError, match=f"':{option}'"):
        read(header + LAND)
    assert read(header + LAND, option) == REFLECTANCES


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize(
    "names",
    [["Brix", "Firmness", 0, 1, 2], [0, 1, 2, 3, "target"], ["pH", "Brix", 400.0, 400.5, 401.0]],
)
def test_a_header_of_words_and_numbers(read, names, index):
    values = np.random.default_rng(1).normal(size=(4, 5))
    assert read(pd.DataFrame(values, columns=names).to_csv(index=index)) == values.tolist()


def test_a_lone_word_in_a_header_of_numbers_may_head_data(read):
    text = "Brix,400.0,400.5,401.0\n" + BODY.format("9.5,", "11.25,")
    with pytest.raises(ValueError, match="':labels=1'"):
        read(text)
    assert read(text, columns=3) == VALUES
    assert read(text, columns=4) == [[9.5, *VALUES[0]], [11.25, *VALUES[1]]]


@pytest.mark.parametrize("save", NEIGHBOURS.values(), ids=NEIGHBOURS)
@pytest.mark.parametrize(
    "text",
    [
        "0.12,0.5,0.31,cat\n0.75,0.25,0.5,dog\n",
        "a,b,c,class\n0.12,0.5,0.31,Iris-setosa\n0.75,0.25,0.5,class 2\n",
        "a,b,c,id\n0.12,0.5,0.31,104\n0.75,0.25,0.5,87\n",
        "400,402,404,class\n0.12,0.5,0.31,cat\n0.75,0.25,0.5,dog\n",
        ",0,1,2,kind,date\n0,0.12,0.5,0.31,cat,2024-01-02\n1,0.75,0.25,0.5,dog,2024-01-03\n",
    ],
)
def test_names_on_the_right_are_labels(read, text, save):
    assert read(save(text)) == VALUES


@pytest.mark.parametrize("cells", [("12 mm", "3 mm"), ("USD 4", "USD 5"), ("NA", "NA"), ("a", "4")])
def test_values_with_words_on_the_right_are_not_dropped(read, cells):
    with pytest.raises(ValueError, match="not a number"):
        read("a,b,c\n0.5,1.5,{}\n2.5,0.5,{}\n".format(*cells))


@pytest.mark.parametrize("rows", [2, 6000])
@pytest.mark.parametrize("place", [0, 3])
def test_a_quoted_label_may_hold_line_breaks(read, place, rows):
    values = np.random.default_rng(0).normal(size=(rows, 3))
    table = pd.DataFrame(values, columns=["T\n(K)", "p\n(Pa)", "V"])
    table.insert(place, "note", [f'run {k},\n\n# "wet"\n1,2' for k in range(rows)])
    assert read(table.to_csv(index=False)) == values.tolist()


def test_a_stray_quote_swallows_no_sample(read):
    assert read('# a "note\n' + BODY.format('pipe 5",', 'pipe 6",')) == VALUES
    with pytest.raises(ValueError, match=r"line \d"):
        read("a,1,2\n" + '",3,4\n' * 2)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "text",
    [
        "a,b,c\n0.5,1.5\n2.5,0.5\n",
        "a,b,c,\n0.5,1.5,,\n2.5,0.5,,\n",
        "b,c\n0.5,\n2.5,\n",
        'name,b,c\n"x,y",0.5,\nz,2.5,\n',
        "c,a,b\n,0.5,1.5\n,2.5,0.5\n",
    ],
)
def test_a_column_that_is_empty_under_its_header_is_named(read, text, delimiter):
    with pytest.raises(ValueError, match="line 2 holds nothing below 'c'"):
        read(text.replace(",", delimiter))
