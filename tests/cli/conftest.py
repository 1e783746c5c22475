import shlex
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxdedicom.cli.main import main

# The size of the manual's table, so that both share compiled code.
TABLE = """\
,=SUM(A1),Łódź,007,header=True,e,f
=SUM(A1),90,62,44,21,18,12
Łódź,58,41,30,15,11,9
007,47,30,22,12,10,6
header=True,9,5,6,80,66,41
e,6,6,3,63,55,35
f,5,2,0,42,33,20
"""


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in a folder that holds t.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLCONFIGDIR", str(tmp_path))
    Path("t.csv").write_text(TABLE, encoding="utf-8")
    return lambda line: Ran(main(shlex.split(line)), *capsys.readouterr())
