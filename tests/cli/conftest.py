import json
from types import SimpleNamespace

import pytest

from tomo.cli.app import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        monkeypatch.setattr("sys.argv", ["tomo", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert (ending.value.code or 0) == code, err
        facts = json.loads(out) if "--json" in arguments and not code else None
        return SimpleNamespace(out=out, err=err, facts=facts)

    return run


@pytest.fixture
def refused(run, tmp_path):
    """The message of a command that must fail with one line, and leave no file behind."""

    def refused(*arguments):
        before = set(tmp_path.iterdir())
        result = run(*arguments, code=2)
        assert (result.out, result.err.count("\n"), set(tmp_path.iterdir())) == ("", 1, before)
        return result.err

    return refused
