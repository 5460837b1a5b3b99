import pytest

from experiments import cli


@pytest.fixture
def sojourn(capsys):
    """Runs a command line, and gives its exit code, standard output and standard error."""

    def run(line):
        with pytest.raises(SystemExit) as ended:
            cli.main(line.split())
        return ended.value.code, *capsys.readouterr()

    return run
