"""Messages, labels in spreadsheets, and constraint files."""

import pickle
import re
from pathlib import Path

import pytest

import jaxdedicom as jd
from jaxdedicom.cli.constraint_file import read_constraint
from jaxdedicom.cli.folder import as_text
from jaxdedicom.cli.wording import ADVICE, with_flags
from jaxdedicom.data.messages import MAKE_DENSE, Message, about, message_of
from jaxdedicom.io.reading import Reading


@pytest.mark.parametrize(
    ("message", "rewritten"),
    [
        ("Pass header=True or header=False.", "Pass --header or --no-header."),
        ("Pass decimal='.' or decimal=','.", "Pass --decimal '.' or --decimal ','."),
        ("Pass missing=[-9, 99] if so", "Pass --missing=-9 --missing 99 if so"),
        ("pass missing='no data' if so", "pass --missing 'no data' if so"),
        ("such as columns={'source': 'sent by', 'slice': None}.", "such as --source 'sent by' --no-slice."),
        ("Pass sheet= to choose, or pass delimiter=.", "Pass --sheet to choose, or pass --delimiter."),
        ("Raise max_iter (try ridge=1e-3).", "Raise --max-iter (try --ridge 1e-3)."),
        (
            Message("X is sparse: pass ", MAKE_DENSE, " if it fits."),
            "The table is sparse: pass --no-sparse if it fits.",
        ),
        (about("rank", "must be even"), "--rank must be even"),
        ("the rank must be even", None),
        ("the label 'header=True' or 'max_iter'", None),
        ("runs/rank=3/max_iter.csv: No such file", None),
    ],
)
def test_messages_name_flags(message, rewritten):
    assert with_flags(message) == with_flags(with_flags(message)) == (rewritten or message)


def test_every_kind_of_advice_has_its_words_and_survives_pickling():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(jd.__file__).parent.rglob("*.py"))
    assert set(re.findall(r'Advice\(\s*"([^"]+)"', source)) == set(ADVICE)
    error = pickle.loads(pickle.dumps(ValueError(Message("Pass ", MAKE_DENSE, "."))))
    assert (str(error), with_flags(message_of(error))) == ("Pass X.toarray().", "Pass --no-sparse.")


def test_formulas_stay_text_and_other_labels_stay_as_they_are():
    formulas, others = ["=1", "+A1", "-A1", "-1+1", "@x", " =1", "\tx"], ["a=b", "-1", "007", ""]
    assert [as_text(label) for label in formulas + others] == [f"'{label}" for label in formulas] + others


@pytest.fixture
def read(tmp_path):
    def read(text, labels=("1", "2", "é"), encoding="utf-8", pattern=True):
        (path := tmp_path / "c.csv").write_bytes(text.encode(encoding))
        return read_constraint(str(path), labels, Reading(), pattern=pattern).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1,1,0\n2,1,1\né,0,1\n",
        "Clusters\n\nid;a;b;\r\né;0;1;\r\n 2 ;1,0;1;\r\n1;1;0;\r\nSource: none\r\n",
        ",0,1\n1,x,\n2,X,yes\né,no,TRUE\n",
        '"1" "2"\n"1" 1 0\n"2" 1 1\n"é" 0 1\n',
        ",,a,b\n,1,1,0\n,2,1,1\n,é,0,1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_forms_of_a_constraint_file_agree(text, encoding, read):
    assert read(text, encoding=encoding) == [[1, 0], [1, 1], [0, 1]]


def test_a_constraint_may_be_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["id", "size"], ["b", 1.234], [1, -2]):
        book.active.append(row)
    book.save(path := tmp_path / "c.xlsx")
    assert read_constraint(str(path), ["1", "b"], Reading()).tolist() == [[-2], [1.234]]


@pytest.mark.parametrize(
    ("text", "pattern", "message"),
    [
        ("", True, "no row for '1', '2', 'é'"),
        ("l,1,0\n2,1,1\né,0,1\n", True, "no row for '1'"),
        ("1,1,0\n2,1,1\né,0,1\nz,0,1\n", True, "line 4: 'z' is not an object"),
        ("1,1,0\n1,0,1\n2,1,1\né,0,1\n", True, "line 2: '1' already has a row"),
        ("1,1,0\n2,1\né,0,1\n", True, "line 2: the row has 2 cells"),
        ("1,1,0\n2,1,0.5\né,0,1\n", True, "line 2: '0.5' is neither 1"),
        ("1,1,0\n2,1,\né,0,1\n", False, "line 2: a cell is empty"),
        ("1,north\n2,south\né,south\n", False, "line 1: 'north' is not a number"),
        ("1\n2\né\n", False, "no numbers"),
    ],
)
def test_a_wrong_constraint_file_is_refused_with_the_cause(text, pattern, message, read):
    with pytest.raises(ValueError, match=rf"c\.csv: .*{message}"):
        read(text, pattern=pattern)
