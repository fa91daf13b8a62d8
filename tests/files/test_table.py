import csv
import datetime
import errno
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxeco as je
from jaxeco._core.members import bind
from jaxeco._files.text import to_text

MODEL = je.model(
    lambda t, y, p: -y, states={"prey": (0, 1)}, params={"K": 1, "k": 1, "μ": 1, "rate": 1}
)
CLEAN = "prey,K\n0.5,1200.25\n2,-0.003\n"
EXPECTED = {"prey": [0.5, 2], "K": [1200.25, -0.003]}


def values(ensemble):
    columns = bind(MODEL, ensemble).columns(np.arange(ensemble.size))
    return {name: column.tolist() for name, column in columns.items()}


@pytest.fixture
def read(tmp_path):
    def read(content, name="runs.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return values(je.table(tmp_path / name, **options))

    return read


def workbook(hidden=(), **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SAVED_AS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Données d'été\n" + CLEAN).encode("cp1252"),
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "German": "prey;K\n0,5;1.200,25\n2;-3,00E-03\n",
    "French": "prey;K\n0,5;1\u202f200,25\n2;−0,003\n",
    "quoted decimal commas": 'prey,K\n"0,5","1200,25"\n2,"-0,003"\n',
    "thousands and percent": 'prey,K\n50%,"1,200.25"\n2,-0.3%\n',
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Lake A, summer, 2024\nSeed,42\n\n" + CLEAN,
    "padded title": "Lake A,,\n,,\n,prey,K\n,0.5,1200.25\n,,\n,2,-0.003\n,,\n",
    "spaces": " prey ,\u00a0K\u200b\n 0.5 , 1200.25\n\n2 ,-0.003 ",
    "other case": CLEAN.replace("prey", "PREY"),
    "a saved result's start": CLEAN.replace("prey", "prey_0"),
    "R's row names": '"","prey","K"\n"1",0.5,1200.25\n"2",2,-0.003\n',
    "pandas' index": ",prey,K\n0,0.5,1200.25\n1,2,-0.003\n",
    "numpy.savetxt": "# prey K\n5.0e-01 1.20025e+03\n2.0e+00 -3.0e-03\n",
    "comments": "# a, b, c\nprey,K\n# first\n0.5,1200.25\n# 9,9\n2,-0.003\n",
    "remarks": 'site,prey,K,remarks\nA,0.5,1200.25,"dry,\nwarm"\nB,2,-0.003,\n',
    "joined files": "prey,K\n0.5,1200.25\nprey,K\n2,-0.003\n",
    "workbook": workbook(
        notes=[["Read me"]],
        runs=[["Lake A"], [], [None, "prey ", "K"], [None, "0,5", 1200.25], [], [None, 2, -0.003]],
        old=[["prey"], [9]],
        hidden=["old"],
    ),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_a_table_gives_the_same_members_however_it_was_saved(how, read):
    assert read(SAVED_AS[how]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("prey,K\n", "no table"),
        ("1,2\n3,4\n", "no table"),
        ("prey,K\n1,2\n3,\n", "line 3, column 'K': the value is missing"),
        ("prey,K\nNA,NA\n1,2\n", "line 2 has no numbers"),
        ("prey,K\n(kg),(1/day)\n1,2\n", "line 2 .* units"),
        ("prey,K\n1,2\n#DIV/0!,3\n", "line 3, column 'prey': '#DIV/0!' is not a number"),
        ("prey\nabout 1\n2\n", "line 2, column 'prey'"),
        ("prey,K\n1,2\n1_0,3\n", "line 3"),
        ("prey,K\n1,2\nTotal,2\n", "line 3"),
        ("prey,K\n1,5,2,5\n", "line 2 has 4 cells.*decimal commas"),
        ("prey;K\n1;1.200\n", r"line 2: '1.200' could be 1.2 or 1200"),
        ('prey,K\n1,"1,200"\n', "could be 1.2 or 1200"),
        ("prey;K\n0,5;0.5\n", "mixes decimal marks"),
        ("prey,prey\n1,2\n", "two columns called 'prey'"),
        ("prey,Prey\n1,2\n", "both set prey"),
        ("prey,,K\n1,2,3\n", "column 2 has values, but no name"),
        (",prey\n0.3,1\n0.7,2\n", "column 1 has values, but no name"),
        ("prey,K\n1,2 kg\n2,3 kg\n", "'K' would set K, but it has no numbers"),
        ("prey,rate\n1,\n2,\n", "'rate' would set rate"),
        ("prey,rates\n1,2\n", "Did you mean 'rate'.*line 1 of"),
        ("prey,μ\n1,2\n".encode("cp1253"), "not in UTF-8"),
        ("prey,K\n1,nan\n", "NaN"),
        ('prey,K,remarks\n1,2,"dry\n3,4,wet\n', "line 2: .*quotation mark"),
        ("prey,K\n1,2\x00\n3,4\n", "not a text file"),
        (b"\xd0\xcf\x11\xe0rest", "Save it as .xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (workbook(a=[["prey"], [1]])[:900], "damaged"),
        (workbook(a=[["prey"], [1]], b=[["prey"], [2]]), "several sheets: a, b"),
        (workbook(a=[["prey"], [1], ["=A2*2"]]), "line 3 has a formula"),
        (workbook(a=[["prey"], [1], [datetime.date(2024, 5, 1)]]), "line 3.*is a date"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_what_is_in_doubt_is_refused_with_its_cause(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_in_doubt(read):
    assert read("K;prey\n1.200;1\n", decimal=",")["K"] == [1200]
    assert read("K;prey\n1.200;1\n", decimal=".")["K"] == [1.2]
    assert read("μ\n2\n".encode("cp1253"), encoding="cp1253") == {"μ": [2]}
    assert read("id,prey\n7,2\n", columns=["Prey"]) == {"prey": [2]}
    assert read(workbook(a=[["prey"], [1]], b=[["prey"], [2]]), sheet="b") == {"prey": [2]}


@pytest.mark.parametrize("name", ["x", "µ", "é", "½", "€", "°C", "Größe"])
@pytest.mark.parametrize(
    "rest", ["\n1", ",K\r\n1,2\r\n", ";K\n0,5;2\n", "\n" + "0.25\n" * 2000], ids=len
)
def test_a_short_file_with_one_odd_letter_is_decoded_rightly(name, rest):
    text, path = name + rest, Path("runs.csv")
    forms = ["utf-8", *(f"utf-{bits}-{end}" for bits in (16, 32) for end in ("le", "be"))]
    for form in forms:
        assert to_text(text.encode(form), path) == (text, False), form
        assert to_text(f"\ufeff{text}".encode(form), path, "cp1253") == (text, False), form
    assert to_text(text.encode("cp1252"), path) == (text, name != "x")


def test_one_odd_letter_counts_however_late_it_comes():
    text = "1,2\n" * 100_000 + "€"
    assert to_text(text.encode(), Path()) == (text, False)
    assert to_text(text.encode("cp1252"), Path()) == (text, True)


def test_remarks_in_any_code_page_do_no_harm(read):
    assert read("site,prey\n人口,2\n".encode("shift_jis")) == {"prey": [2]}


def test_a_file_that_cannot_be_opened_is_bad_input_and_the_systems_error(monkeypatch):
    def refuse(path, *_):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    with pytest.raises(FileNotFoundError, match="no table") as missing:
        je.table("nowhere.csv")
    with pytest.raises(OSError, match="too long") as long:
        je.load("x" * 5000 + ".nc")
    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(PermissionError, match="Permission denied") as forbidden:
        je.table(__file__)
    for caught in (missing, long, forbidden):
        assert isinstance(pickle.loads(pickle.dumps(caught.value)), je.InputError)


def test_letter_case_is_kept_where_it_matters(read):
    assert read("k,K,RATE,\u00b5\n1,2,3,4\n") == {"k": [1], "K": [2], "rate": [3], "μ": [4]}
    both = je.model(lambda t, y, p: -y, states={"x": (0, 1)}, params={"Km": 1, "kM": 1})
    with pytest.raises(ValueError, match="could be Km or kM"):
        bind(both, je.table({"km": [1, 2]}))


def test_one_column_may_have_decimal_commas(read):
    assert read("Title\nprey\n1,5\n2\n") == {"prey": [1.5, 2]}


def test_a_formula_gives_its_stored_result(read):
    calculated = io.BytesIO()
    source = zipfile.ZipFile(io.BytesIO(workbook(a=[["prey"], [1], ["=A2*2"]])))
    with source, zipfile.ZipFile(calculated, "w") as target:
        for name in source.namelist():
            text = source.read(name).replace(b"<v />", b"<v>2</v>").replace(b"<v/>", b"<v>2</v>")
            target.writestr(name, text.replace(b"<v></v>", b"<v>2</v>"))
    assert read(calculated.getvalue()) == {"prey": [1, 2]}


def test_random_tables_in_random_dialects_are_read_exactly(read):
    random = np.random.default_rng(0)
    for _ in range(150):
        names = random.permutation(["prey", "K", "k", "μ"])[: random.integers(1, 5)].tolist()
        shape = (random.integers(1, 6), len(names))
        numbers = random.normal(size=shape) * 10.0 ** random.integers(-12, 12, shape)
        mark, text = random.choice([".", ","]), io.StringIO()
        writer = csv.writer(text, delimiter=random.choice([",", ";", "\t", "|"]))
        writer.writerows([["My runs, 3 of them"], []] * random.integers(2) + [names])
        writer.writerows([repr(x).replace(".", mark) for x in row] for row in numbers.tolist())
        content = text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16"]))
        assert read(content) == dict(zip(names, numbers.T.tolist(), strict=True)), content


@pytest.mark.parametrize("index", [False, True])
def test_a_large_file_is_read_exactly_and_a_late_fault_is_still_placed(index, read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["prey", "K"])
    text = "Title\n\n" + frame.to_csv(index=index, lineterminator="\n")
    assert read(text) == frame.to_dict("list")
    with pytest.raises(ValueError, match="line 3004, column 'K'"):
        read(text + "3000," * index + "1,oops\n")


def test_mappings_frames_and_record_arrays_are_tables():
    frame = pd.DataFrame(EXPECTED)
    assert values(je.table(EXPECTED)) == EXPECTED
    assert values(je.table(frame.assign(site=["a", "b"]))) == EXPECTED
    assert values(je.table(frame.set_index("K"))) == EXPECTED
    assert values(je.table(frame.convert_dtypes())) == EXPECTED
    assert values(je.table(frame.to_records(index=False))) == EXPECTED
    assert bind(MODEL, je.table({"prey": [1, 2], "K": 5})).model.params["K"] == 5


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        ({"prey": [1, 2], "K": [1]}, ValueError, "prey has 2, K has 1"),
        ({"prey": ["a"]}, TypeError, "real numbers"),
        ([[1, 2]], TypeError, "not list"),
        (pd.DataFrame([[1, 2]]), TypeError, "needs the name"),
        (pd.DataFrame({"prey": [1, "x"]}), TypeError, "'prey' must hold real numbers"),
        (pd.DataFrame({"prey": [1.0]}).iloc[:0], ValueError, "empty"),
        ("nowhere.csv", ValueError, "no table nowhere.csv"),
    ],
)
def test_other_mistakes_are_named(source, error, message):
    with pytest.raises(error, match=message):
        je.table(source)
