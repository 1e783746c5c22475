"""What the command line adds to reading a file."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from jaxdedicom.cli.arguments import parse
from jaxdedicom.cli.console import Console
from jaxdedicom.cli.inputs import fitter_options, read
from jaxdedicom.cli.wording import with_flags
from jaxdedicom.data.messages import message_of
from jaxdedicom.data.unlisted import check_list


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


LONG = "from,to,trade,km,zone\na,b,5,10,1\nb,a,4,10,2\na,c,7,30,2\nc,b,2,20,1\n"


@pytest.fixture
def options(tmp_path, monkeypatch):
    """Give the table and the fitter's options for some flags, in a folder with a long file and a list of distances."""
    monkeypatch.chdir(tmp_path)
    Path("long.csv").write_text(LONG)
    Path("miles.csv").write_text("from,to,miles\na,b,6\na,c,18\nb,c,12\nb,z,1.5\n")

    def options(flags):
        arguments = parse(f"fit long.csv --rank 0 --loss poisson {flags}".split())
        table, _ = read(arguments, Console())
        return table, fitter_options(arguments, table)

    return options


def test_covariates_are_columns_or_files(options):
    flags = "--covariate log:km --covariate mirror:miles.csv --covariate factor:5 --offset km"
    table, given = options(f"--value trade --transform sqrt {flags}")
    covariates = given["covariates"]
    assert list(covariates) == ["log(km)", "miles", "zone"]
    assert (covariates["log(km)"].values[0, 2], given["offset"].values[0, 2]) == (np.log(30), 30)
    assert (covariates["miles"].values[2, 1], covariates["zone"].levels) == (12, ("1", "2"))
    assert np.isnan(table.values[1, 2])
    assert options("--value trade --covariate km --unlisted zero")[0].values[1, 2] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariate long.csv", "regressed on itself"),
        ("--covariate log:trade", "regressed on itself"),
        ("--covariate kms.csv", "no file 'kms.csv', and it is no column"),
        ("--covariate mirror:km", "use --unlisted"),
        ("--covariate log:factor:km", "exclude each other"),
        ("--covariate log:from", "no logarithm"),
        ("--offset factor:zone", "needs numbers"),
    ],
)
def test_bad_covariates_are_refused(options, flags, message):
    with pytest.raises(ValueError, match=message):
        options(f"--value trade {flags}")


def test_advice_on_lists_is_worded_as_flags(options):
    table, given = options("--value trade --covariate miles.csv")
    with pytest.warns(UserWarning, match="each pair once") as raised:
        check_list(given["covariates"]["miles"], table, table.values > 0, "offset")
    assert "put mirror: before" in with_flags(message_of(raised[0].message))
    assert with_flags("Pass columns={'factors': ['zone']}.") == "Pass --covariate factor:zone."
