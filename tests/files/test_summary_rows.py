"""Totals and means are left out by name, and rows that only resemble them are not."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxeco as je
from jaxeco._core.members import bind

MODEL = je.model(lambda t, y, p: -y, states={"prey": (0, 1)}, params={"K": 1})
LAKES = "lake,prey,K\nA,1.5,100\nB,2.25,340\nC,7,215\n"
BARE = "prey,K\n1.5,100\n2.25,340\n7,215\n"
ROWS = [[1.5, 100], [2.25, 340], [7, 215]]


def rows_of(ensemble):
    columns = bind(MODEL, ensemble).columns(np.arange(ensemble.size))
    return np.transpose(list(columns.values())).tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rows_of(je.table(path, **options))

    return read


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (f"{LAKES}{label},10.75,655\n", rf"line 5 \('{label}'\) is the sum")
            for label in ("Total", "TOTAL:", "sum", "Grand Total", "Sub-total", "Summe", "Σ", "All")
        ),
        (LAKES + "Total of 3 lakes,10.75,655\n", "is the sum"),
        (LAKES + "Kokku,10.75,655\n", r"\('Kokku'\) is the sum"),
        (LAKES + "Mean,3.58,218\n", r"\('Mean'\) is the mean"),
        (LAKES + "AVERAGE,3.583333333,218.3333333\n", "is the mean"),
        (LAKES + "Total,10.75,218.3\n", "line 5"),
        (LAKES + "Total,10.75,225.1\n", "line 5"),
        (LAKES + "Total,10.76,655\n", "line 5"),
        (LAKES + "\nTotal,,655\n", "line 6"),
        (LAKES + "Total,10.75\n", "line 5"),
        (LAKES + "Total,10.75,655\nTotal,21.5,1310\n", "line 5.*line 6"),
        (LAKES + ",10.75,655\n", "line 5 is the sum"),
        (LAKES + "Sum,10.75,655\nMean,3.58,218.33\nSD,2.98,120\nn,3,3\n", "line 5.*6.*7.*8"),
        (LAKES + "Min,1.5,100\nMax,7,340\nMedian,2.25,215\n", "minimum.*maximum.*median"),
        (LAKES.replace("K\n", "K\nTotal,10.75,655\n"), "line 2"),
        ("prey,K,note\n1.5,100\n2.25,340,dry\n7,215\n10.75,655,total\n", "line 5"),
        ("lake;prey;K\nA;1,5;100\nB;2,25;340\nC;7;215\nGesamt;10,75;655\n", "Gesamt"),
        (LAKES.replace(",", "\t") + "Total\t10.75\t655\n", "Total"),
        (",prey,K\n0,1.5,100\n1,2.25,340\n2,7,215\nTotal,10.75,655\n", "Total"),
        (BARE + "Total,655\n", "Total"),
        (BARE + "10.75,655\n", "line 5 is the sum"),
        (LAKES + ",3.58,218.33\n", "line 5 is the mean"),
        (
            "area,lake,prey,K\nNorth,A,1.5,100\n,B,2.25,340\nNorth Total,,3.75,440\n"
            "South,C,7,215\nSouth Total,,7,215\nGrand Total,,10.75,655\n",
            "line 4.*line 6.*line 7",
        ),
    ],
)
def test_a_summary_is_left_out_and_named(content, message, read):
    with pytest.warns(UserWarning, match=f"runs.csv: left out.*{message}") as caught:
        assert read(content) == ROWS
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("label", ["Total", "SUM", "Grand total:", "Gesamt", "A total", "All", ""])
def test_a_label_settles_what_the_numbers_alone_do_not(label, read):
    with pytest.warns(UserWarning, match="line 4.* is the sum"):
        assert read(f"lake,prey\nA,1\nB,2\n{label},3\n") == [[1], [2]]


def test_a_start_of_nan_does_not_hide_a_total(read):
    with pytest.warns(UserWarning, match="left out, since line 5"):
        rows = read(LAKES.replace("1.5", "nan") + "Total,9.25,655\n")
    np.testing.assert_equal(rows, [[np.nan, 100], *ROWS[1:]])


def test_a_label_counts_in_a_column_that_is_not_used(read):
    with pytest.warns(UserWarning, match="Total"):
        assert read("id,prey\n1,1\n2,2\nTotal,3\n", columns=["prey"]) == [[1], [2]]


@pytest.mark.parametrize(
    "content",
    [
        "prey\n1\n2\n3\n",
        "prey,K\n0,0\n0.125,125\n0.25,250\n0.375,375\n",
        "prey,K\n" + "".join(f"{2**i},{2**i / 8}\n" for i in range(12)),
        "prey,K\n1.25,110\n1.25,350\n3.75,110\n3.75,350\n2.5,230\n",
        "prey,K\n1.5,100\n1.5,100\n1.5,100\n",
        "prey,K\n0,0\n0,0\n0,0\n",
        BARE + "10.75,655\n4,20\n",
        LAKES + "Total Eclipse,10.75,20\n",
        LAKES + "Summit,4,655\n",
        LAKES + "baseline,3.583333,218.3333\n",
        "case,prey,K\nnone,0,0\nN,1.25,0\nP,0,345\nall,1.25,345\n",
        "case,prey,K\nlow,1,100\naverage,2,200\nhigh,3,300\n",
        "case,prey,K\nmean,2,200\nmin,1,100\nmax,4,350\n",
        "case,prey,K\ntotal,1,100\n",
        "removal,prey,K\n" + "".join(f"none,{i},5\ntotal,{i},0.5\nsome,1,1\n" for i in range(99)),
    ],
    ids=lambda content: content[-30:],
)
def test_honest_rows_are_members_without_a_warning(content, read):
    assert (
        read(content) == pd.read_csv(io.StringIO(content)).select_dtypes("number").values.tolist()
    )


@pytest.mark.parametrize(
    ("content", "last"),
    [(LAKES + "Total,12,900\n", [12, 900]), ("prey\n12\n25\n31\n68\n", [68])],
)
def test_a_row_in_doubt_is_a_member_with_a_warning(content, last, read):
    with pytest.warns(UserWarning, match="line 5 .*so it is a member"):
        assert read(content)[3:] == [last]
    assert read(content, keep_summaries=True)[3:] == [last]


def test_summaries_can_be_kept_in_a_call_and_in_a_study(read, tmp_path):
    assert read(LAKES + "Total,10.75,655\n", keep_summaries=True) == [*ROWS, [10.75, 655]]
    (tmp_path / "lakes.csv").write_text("lake,K\nA,100\nB,340\nTotal,440\n")
    text = 'model = "hsieh:case8"\nanalysis = "equilibria"\n[table]\nfile = "lakes.csv"\n'
    (study := tmp_path / "study.toml").write_text(text)
    with pytest.warns(UserWarning, match="Total"):
        assert je.batch.status(study).members == 2
    study.write_text(text + "keep_summaries = true")
    assert je.batch.status(study).members == 3


def test_the_total_of_a_workbook_is_left_out(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["lake", "prey", "K"], *(["A", *row] for row in ROWS), [], ["Total", 10.75, 655]):
        book.active.append(row)
    book.save(content)
    with pytest.warns(UserWarning, match=r"line 6 \('Total'\) is the sum"):
        assert read(content.getvalue()) == ROWS


def test_the_summaries_of_a_dataframe_are_left_out():
    lakes = pd.read_csv(io.StringIO(LAKES))
    for frame in (
        pd.read_csv(io.StringIO(LAKES + "Total,10.75,655\n")),
        pd.read_csv(io.StringIO(BARE + "Total,655\n")),
        lakes.pivot_table(["prey", "K"], "lake", margins=True)[["prey", "K"]],
        pd.concat([lakes, lakes[["prey", "K"]].agg(["sum", "mean", "std"])]),
    ):
        with pytest.warns(UserWarning, match="DataFrame: left out, since row 3"):
            assert rows_of(je.table(frame)) == ROWS


def test_the_total_of_a_large_file_is_left_out(read):
    rows = np.random.default_rng(0).random((3000, 2)).tolist()
    text = "".join(f"{a!r},{b!r}\n" for a, b in [*rows, np.sum(rows, 0).tolist()])
    with pytest.warns(UserWarning, match="line 3002 is the sum"):
        assert read("prey,K\n" + text) == rows


def test_random_tables_lose_their_total_and_nothing_else(read):
    rng = np.random.default_rng(0)
    for _ in range(150):
        rows = rng.uniform(1, 100, (rng.integers(3, 9), 2)).round(rng.integers(3))
        summary = rng.choice(["Total", "Mean"])
        last = (rows.sum(0) if summary == "Total" else rows.mean(0)).round(2)
        text = "lake,prey,K\n" + "".join(f"lake {i},{a},{b}\n" for i, (a, b) in enumerate(rows))
        assert read(text) == rows.tolist()
        with pytest.warns(UserWarning, match=f"left out.*{summary}"):
            assert read(f"{text}{summary},{last[0]},{last[1]}") == rows.tolist()
