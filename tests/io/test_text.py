import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal

from phaseless._io import load
from phaseless._io import text as text_reader
from phaseless._io.text import bulk
from phaseless._io.text import table as table_reader

TABLE = [[1.5, -2.25, 1234.5], [0.125, 3.0, 0.004]]
CLEAN = "1.5,-2.25,1234.5\n0.125,3,4e-3\n"
NAN = np.nan

no_doubts = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def read(text, encoding="utf-8", name="", **options):
        path.write_bytes(text.encode(encoding))
        return load(f"{path}:{name}", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", " ,"),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ";\n").replace(",", " "),
        CLEAN + " \n\n\x1a",
        CLEAN.replace("\n", "  # a remark, 5\n"),
        CLEAN.replace("-2", "\N{MINUS SIGN}2").replace("e-", "D-"),
        "Run 5, 2024-01-31\nexposure,10\n\ni,j,k\n" + CLEAN,
        "% made by MATLAB\nsep=,\n" + CLEAN,
        '"1,5","-2,25","1.234,5"\n"0,125","3","0,004"',
        '1.5,-2.25,"1,234.5"\n0.125,3,0.004',
        "1,5;-2,25;1\xa0234,5\n0,125;3;0,004",
        "1.5\t-2.25 1234.5\n0.125 3\t0.004",
        ",0,1,2\n0,1.5,-2.25,1234.5\n1,0.125,3,0.004",
        '"V1" "V2" "V3"\n"1" 1.5 -2.25 1234.5\n"2" 0.125 3 0.004',
        "V1 V2 V3\n1 1.5 -2.25 1234.5\n2 0.125 3 0.004",
        "a,b,c\n1,1.5,-2.25,1234.5\n2,0.125,3,0.004",
        '"7" 1.5 -2.25 1234.5\n"3" 0.125 3 0.004',
        "     [,1]  [,2]   [,3]\n[1,] 1.5 -2.25 1234.5\n[2,] 0.125 3 0.004",
        "Report,,,\n,,,\n,0,1,2\n5,1.5,-2.25,1234.5\n3,0.125,3,0.004",
        ",Unnamed: 0,a,b,c\n0,4,1.5,-2.25,1234.5\n1,9,0.125,3,0.004",
        ",Unnamed: 0,0,1,2\n0,4,1.5,-2.25,1234.5\n1,9,0.125,3,0.004",
        ",,0,1,2\n0,0,1.5,-2.25,1234.5\n0,1,0.125,3,0.004",
        "shot,0,1,2\n4,1.5,-2.25,1234.5\n9,0.125,3,0.004",
        ",0,1,2\nfirst,1.5,-2.25,1234.5\nsecond,0.125,3,0.004",
        " a b c\n0 1.5 -2.25 1234.5\n1 0.125 3 0.004",
        "Model,X1\nRange,5,10\nStep,1e-6,0\n\nTIME,CH1,CH2\n" + CLEAN,
        ">>>Begin Data<<<\n" + CLEAN + ">>>End Data<<<\n\nchecksum,17",
        "a\t\tb\t\tc\n" + CLEAN.replace(",", "\t\t"),
        '"","V1","V2","V3"\n"1",1.5,-2.25,1234.5\n"2",0.125,3,0.004',
    ],
)
@no_doubts
def test_every_spelling_gives_the_same_table(read, text):
    assert_array_equal(read(text), TABLE, strict=True)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman", "cp850"]
)
def test_encodings(read, encoding):
    assert_array_equal(read("Intensité (µW)\n" + CLEAN, encoding), TABLE)


@pytest.mark.parametrize(
    "text",
    [
        "1.5+2i,3-0.4i",
        "1.5+2j 3-4e-1j",
        " (1.5+2j)  (3+-0.4j)",
        "1.5 + 2i   3 - 0.4i",
        "1.5 +2i, 3 -0.4i",
        "1,5+2i;3-0,4i",
        "1,5+2i\n3-0,4i",
        "1.5+2*I\t3-0.4*I",
        '"1.5+2i","3-0.4i"',
        "(1.5,2) (3,-0.4)",
        "( 1.5D0 , 2.0 ),( 3.0 , -4.0E-01 )",
        "<1.5; 2> <3; -0.4>",
        "1.5 + 2.0im\t3.0f0 - 4.0f-1im",
        "1.5 + 2. I, 3 - 4.*^-1*I",
        "1.500 +2.000 i\t3.000 -0.400 i",
        "1.5+j2,3-j0.4",
        "1.5 + 2*%i\n3 - 0.4*%i",
    ],
)
@no_doubts
def test_complex_numbers(read, text):
    assert_array_equal(read(text), [1.5 + 2j, 3 - 0.4j])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,,3\nNaN,NA,6", [[1, NAN, 3], [NAN, NAN, 6]]),
        ("1\t\t3\n4\t5\t#N/A", [[1, NAN, 3], [4, 5, NAN]]),
        ("1,5\n2,05", [1.5, 2.05]),
        ("1,5\n2", [1.5, 2]),
        ("1,5\n2,-5", [[1, 5], [2, -5]]),
        ("1,0.5\n2,5", [[1, 0.5], [2, 5]]),
        ("left,right\n1,5\n2,25", [[1, 5], [2, 25]]),
        ("1,2,3", [1, 2, 3]),
        ("Model,X\n\n413,268,976\n748,672,210", [[413, 268, 976], [748, 672, 210]]),
        ("a\tb\tc\n1\t\t3\n4\t\t6", [[1, NAN, 3], [4, NAN, 6]]),
        ("a,b,c\n,2,\n,5,", [[NAN, 2, NAN], [NAN, 5, NAN]]),
        ("a b c\n1  3\n4  6", [[1, NAN, 3], [4, NAN, 6]]),
        (",0\n0,413\n1,1268", [413, 1268]),
        ("0,1,0\n1,1,0\n0,0,1\n1,0,1", [[0, 1, 0], [1, 1, 0], [0, 0, 1], [1, 0, 1]]),
        ("1.5\n\n2.5\n\n3.5\n\n", [1.5, 2.5, 3.5]),
        ("0,1,2\n3,4,5\n6,7,8", np.arange(9).reshape(3, 3)),
        ("1,234;5,678", [1.234, 5.678]),
    ],
)
@no_doubts
def test_what_the_file_settles_by_itself(read, text, expected):
    assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("1,5\n2,25", [[1, 5], [2, 25]], [1.5, 2.25]),
        ("1,234\t12", [1234, 12], [1.234, 12]),
        ("1.234;12", [1.234, 12], [1234, 12]),
    ],
)
def test_an_ambiguous_mark_is_refused_until_it_is_named(read, text, with_point, with_comma):
    with pytest.raises(ValueError, match=r"line 1 is ambiguous.*decimal="):
        read(text)
    assert_array_equal(read(text, decimal="."), with_point)
    assert_array_equal(read(text, decimal=","), with_comma)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1,2,3\n4,5", "line 2 has 2 values, but line 1 has 3"),
        ("1,2,3\n\n4,five,6", "line 3: 'five' is not a number"),
        ("1,2,x3\n4,5,6", "line 1 is ambiguous: 'x3'"),
        ("1.O\n2.5", "line 1 is ambiguous"),
        ("#DIV/0!\n2.5", "line 1 is ambiguous"),
        ('1.5\n""\n2.5', "line 2 is ambiguous"),
        ("0,1,2\n.5,.5,.5\n.5,.5,.5", "number the columns"),
        ("1 +2i\n3 -4i", "one number or two"),
        ("1,5;2\n2.5;3", "line 2: '2.5' is not a number with a decimal comma"),
        ("1 2\n1_0 3", "line 2: '1_0'"),
        ("1 2\n(2.5) 3", "line 2"),
        ("x,y\n1.5,2 mm\n2.5,3 mm", "no line consists of numbers"),
        ("a,1\nb,2", "column of labels"),
        ("\n\n", "no line"),
        ("O.5,2,3\n4,5,6", "line 1 is ambiguous"),
        ("1.5,2,3\n4,5,6\n\n7,x,9", "line 4: 'x'"),
        ("a,b\n1.5,2\n3.5,4\n\na,b\n5.5,6\n7.5,8", "line 5: 'a'"),
        ("(1,1) 0.3\n(2,1) 0.5", "a position and a value"),
        ("Columns 1 through 2\n1 2\n3 4\nColumn 3\n5\n6", "in pieces"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, text, reason):
    with pytest.raises(ValueError, match=reason):
        read(text)


@pytest.mark.parametrize("text", ["True,False\nFalse,True", "TRUE FALSE\nFALSE TRUE", "T F\nF T"])
def test_booleans(read, text):
    assert_array_equal(read(text), np.eye(2, dtype=bool), strict=True)


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("1.5,2\n,\n3.5,4\n5.5,6", [[1.5, 2], [NAN, NAN], [3.5, 4], [5.5, 6]], "line 2 has only empty cells"),
        ("1.5\t2\n\t\n3.5\t4", [[1.5, 2], [NAN, NAN], [3.5, 4]], "line 2 has only empty cells"),
        ("1.5,2\n3.5,4\n,", [[1.5, 2], [3.5, 4]], "line 3, at the edge"),
        ('a\n""\n1.5\n2.5', [1.5, 2.5], "line 2, at the edge"),
        ("1.5\n\n2.5\n3.5", [1.5, 2.5, 3.5], "line 2 is blank"),
        ("1\t\t3\n4\t\t6", [[1, NAN, 3], [4, NAN, 6]], "column 2 is empty"),
        (CLEAN.replace(",", "\t\t"), TABLE, "runs of tabs"),
        (",Title\n413,268\n748,672", [268, 672], "first column has no name"),
        (",2.5,3\n,5.5,6", [[2.5, 3], [5.5, 6]], "first column is empty"),
        ("A =\n\n 1.0e+03 *\n\n 0.5 0.25\n 2.0 1.5", [[500, 250], [2000, 1500]], "multiplied by the 1000"),
        ("Gain,10\n0.1,0.2\n0.3,0.4", [[0.1, 0.2], [0.3, 0.4]], "line 1 was left out"),
        ("1.5\n2.5\noverflow", [1.5, 2.5], "line 3 was left out"),
        ("A = [1 2\n3 4\n5 6\n];", [[3, 4], [5, 6]], "line 1 was left out"),
        ("[Size]\n64\n[Data]\n1.5 2\n3.5 4", [[1.5, 2], [3.5, 4]], "line 2 has numbers"),
        ("time,volts\n12:00:00,1.5\n12:00:01,2.5", [1.5, 2.5], "holds labels"),
        ("x,y,state\n6,3,ok\n5,16,ok", [[6, 3], [5, 16]], "'state' holds text"),
        ("x;file;y\n0,5;f1.tif;3\n1,5;f2.tif;4", [[0.5, 3], [1.5, 4]], "'file' holds text"),
        ("x y file\n0.5 3 a.tif\n1.5 4 b.tif", [[0.5, 3], [1.5, 4]], "'file' holds text"),
        ("Points,2,,0.1,5\n,,,0.2,6", [[0.1, 5], [0.2, 6]], "first column is empty"),
        ("1 1 0.5\n2 3 0.7\n2 2 0.1\n1 3 0.2", None, r"\(row, column, value\)"),
        ("".join(f"{k // 3 / 2} {k % 3 / 2} {k * k}\n" for k in range(6)), None, r"\(row, column, value\)"),
    ],
)
@no_doubts
def test_a_doubt_is_a_warning_that_says_what_was_done(read, text, expected, warning):
    with pytest.warns(UserWarning, match=warning):
        values = read(text)
    assert_array_equal(values, np.loadtxt(text.splitlines()) if expected is None else expected)
    assert_array_equal(read(text, name="all"), values)


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("0,1,2\n413,268,976\n748,672,210", np.s_[1:]),
        ("0\n0.5\n0.7\n0.2", np.s_[1:, 0]),
        ("3 2\n0.5 1.5\n0.7 2.5\n0.9 3.5", np.s_[1:]),
        ("0,413,268\n1,748,672\n2,120,584", np.s_[:, 1:]),
        ("4,0.5,0.2\n9,0.7,0.1\n2,0.3,0.9", np.s_[:, 1:]),
        ("1\t70\n2\t95\n3\t81\n1\t64\n2\t99\n3\t73", np.s_[:, 1]),
        ("".join(f"{400.5 + k % 3} {k * k} 7 9 5\n" for k in range(6)), np.s_[:, 1:]),
        ("".join(f"{200 + k},{k * k},7\n" for k in range(5)), np.s_[:, 1:]),
        (",400.5,500.5\n0.5,1.5,2.5\n0.7,3.5,4.5", np.s_[1:, 1:]),
    ],
)
@no_doubts
def test_numbering_that_may_be_data_is_kept_with_a_warning_and_can_be_left_out(read, text, data):
    with pytest.warns(UserWarning, match=":unnumbered"):
        whole = read(text)
    assert_array_equal(read(text, name="unnumbered"), whole.reshape(len(whole), -1)[data])


@pytest.mark.parametrize(
    "text",
    [
        "       a      b       c\n0  1.500  -2.25  1234.5\n1  0.125   3.00   0.004",
        "    x (um)  y (um)       z\n9    1.500   -2.25  1234.5\n12   0.125    3.00   0.004",
        "       0      1       2\n0  1.500  -2.25  1234.5\n1  0.125   3.00   0.004",
        ",0,1,2,\n0,1.5,-2.25,1234.5,\n1,0.125,3,0.004,",
        ";0;1;2;\n0;1,5;-2,25;1234,5;\n1;0,125;3;0,004;",
        "# name: a\n# type: matrix\n# rows: 2\n# columns: 3\n 1.5 -2.25 1234.5\n 0.125 3 0.004",
    ],
)
@no_doubts
def test_what_pandas_and_octave_put_around_a_table(read, text):
    assert_array_equal(read(text), TABLE)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("# name: a\n# type: scalar\n1.5\n# name: b\n# type: scalar\n2.5", "Octave"),
        ("# name: a\n# type: int32 matrix\n# ndims: 2\n 2 1\n 5\n 6", "Octave"),
        ("#S 1 ascan\n0.5 7\n#S 2 ascan\n1.5 8", "SPEC file with 2 scans"),
    ],
)
def test_arrays_that_only_comments_tell_apart_are_not_joined(read, text, reason):
    with pytest.raises(ValueError, match=reason):
        read(text)


@no_doubts
def test_a_raster_of_positions_is_not_taken_for_numbered_pixels(read):
    assert read("".join(f"{k % 3} {k // 3}\n" for k in range(9))).shape == (9, 2)


def test_a_column_is_picked_by_its_name(read):
    assert_array_equal(read("TIME,CH1\n0.1,5.5\n0.2,6.5", name="CH1"), [5.5, 6.5])


@no_doubts
def test_several_columns_are_picked_in_the_order_that_is_asked(read):
    for name in "y,x", "2, 1":
        assert_array_equal(
            read("n,x,y\n0,1.5,7\n1,2.5,8\n2,3.5,6", name=name), [[7, 1.5], [8, 2.5], [6, 3.5]]
        )
    with pytest.raises(ValueError, match="no array of numbers named 'y,z'"):
        read("x,y\n1.5,7\n2.5,8", name="y,z")


@pytest.mark.parametrize("header", ["row ,column ", "x, y"])
def test_a_header_with_spaces_shows_that_commas_separate(read, header):
    assert_array_equal(read(f"{header}\n6,3\n5,16"), [[6, 3], [5, 16]])


@given(
    width=st.integers(1, 3),
    dialect=st.sampled_from([",.", ";.", "\t.", " .", ";,", "\t,"]),
    frame=st.sampled_from([("", ""), ("Run 5 of today\n\n", "\n\nEnd of data\n")]),
    oddity=st.sampled_from(
        ["1.5", "NA", "", "\n", "x", "1,234", "1.234", "2i", "21,", "1 2", "# remark", "True"]
    ),
    place=st.integers(0, 29),
)
def test_a_long_table_reads_as_it_would_line_by_line(read, width, dialect, frame, oddity, place):
    delimiter, decimal = dialect
    rows = [[f"{k}{decimal}{column}5" for column in range(width)] for k in range(30)]
    rows[place][place % width] = oddity

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                values = read("\n".join(map(delimiter.join, rows)).join(frame))
            except ValueError as error:
                return str(error)
        return repr(values.tolist()), [str(each.message) for each in caught]

    careful = outcome()
    with mock.patch.multiple(bulk, _HEAD_LINES=5, _TAIL_LINES=5, _PIECE_CHARACTERS=40):
        assert outcome() == careful


def test_clean_text_is_not_parsed_cell_by_cell(read):
    column = np.random.default_rng(0).random(5000)
    with (
        mock.patch.object(table_reader, "parse", side_effect=AssertionError),
        mock.patch.object(text_reader, "read_table") as line_by_line,
    ):
        assert_array_equal(read("y\n" + "\n".join(map(repr, column.tolist()))), column)
        line_by_line.assert_not_called()


PIECES = [*'0123456789.,;\t \n\n"()+-eij#%*|', "NaN", "True", "1.0e+03 *", "Unnamed: 0", "0,1,2\n", "\xa0"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=60)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_numbers_or_a_refusal_of_the_readers_own(read, content):
    try:
        outcome = read(content)
    except ValueError as error:
        outcome = error
    assert outcome.__cause__ is None if isinstance(outcome, ValueError) else outcome.dtype.kind in "bfc"


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    table=hnp.arrays(
        st.sampled_from([np.float64, np.complex128]),
        hnp.array_shapes(min_dims=2, max_dims=2, max_side=4),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    dialect=st.sampled_from([",.", ";.", "\t.", " .", ";,", "\t,", " ,"]),
    complex_form=st.sampled_from(["{:}{:+}i", "{:}{:+}j", "({:}{:+}j)"]),
    header=st.sampled_from(["", "Größe\n", "# 1 2 3\n\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_round_trip(read, table, dialect, complex_form, header, line_end, encoding):
    delimiter, decimal = dialect

    def spell(value):
        text = complex_form.format(value.real, value.imag) if isinstance(value, complex) else repr(value)
        return text.replace(".", decimal)

    text = header + line_end.join(delimiter.join(map(spell, row)) for row in table.tolist())
    expected = table.ravel() if 1 in table.shape else table
    assert_array_equal(read(text, encoding, decimal=decimal), expected)
    # Without the hint: the same numbers or a refusal, never other numbers.
    try:
        unaided = read(text, encoding)
    except ValueError as error:
        assume("ambiguous" not in str(error))
        raise
    assert_array_equal(unaided, expected)
