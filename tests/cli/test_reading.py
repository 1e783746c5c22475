"""What the command line adds to reading a file."""

import gzip
from pathlib import Path

import pytest

from jaxdedicom.cli.arguments import parse
from jaxdedicom.cli.console import Console
from jaxdedicom.cli.inputs import read
from jaxdedicom.cli.wording import with_flags


@pytest.mark.parametrize("flags", ["", "--sparse"])
@pytest.mark.parametrize("text", [",a,b\na,0,0\nb,0,0", ",a,b\na,NA,NA\nb,NA,NA", "from,to,n\na,b,NA\nb,a,0"])
def test_blank_table_is_an_error(run, text, flags):
    Path("blank.csv").write_text(text)
    ran = run(f"fit blank.csv --rank 1 {flags}")
    assert (ran.code, ran.out) == (1, "")
    assert "every cell is 0 or missing" in ran.err


def test_match_all_in_a_compressed_file(tmp_path):
    (path := tmp_path / "t.gz").write_bytes(gzip.compress(b",b,c\na,1,2\nb,3,4"))
    table, _ = read(parse(["fit", str(path), "--rank", "1", "--match", "all"]), Console())
    assert table.values.tolist() == [[0, 1, 2], [0, 3, 4], [0, 0, 0]]


def test_choice_of_columns_is_worded_as_flags():
    assert with_flags("Choose others with columns=.") == "Choose others with --source, --target and --value."
