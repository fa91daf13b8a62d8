import signal
import subprocess
import sys

import numpy as np
import pytest

import jaxeco as je
from jaxeco._cli.commands import COMMANDS
from jaxeco._cli.main import main
from jaxeco._cli.terminal import cell, jsonable, print_table, progress_bar
from jaxeco._core.progress import report_progress

# Holds the main thread in one call that never looks at signals, as a compiler does.
BUSY = """
import hashlib, sys
print("busy", file=sys.stderr, flush=True)
hashlib.pbkdf2_hmac("sha256", b"", b"", 2_000_000_000)
"""


def test_help_and_version_import_no_subcommand_and_no_heavy_library():
    script = (
        "import sys; from jaxeco._cli.main import main; main(['--help']); main(['--version']);"
        "heavy = {'xarray', 'matplotlib', 'diffrax', 'equinox', 'jaxeco._cli.simulate'};"
        "assert not heavy & sys.modules.keys()"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    for word in (*COMMANDS, je.__version__):
        assert word.encode() in out


def test_an_unknown_command_gets_a_suggestion(capsys):
    assert main(["simualte"]) == 2
    assert "Did you mean 'simulate'" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_command_that_is_stuck_outside_python(tmp_path):
    (tmp_path / "busy.py").write_text(BUSY)
    command = [sys.executable, "-m", "jaxeco", "simulate", str(tmp_path / "busy.py")]
    # A test runner started in the background would pass on its own deafness to Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, before)
        try:
            assert process.stderr.readline() == "busy\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
            assert process.stderr.read() == "jaxeco: interrupted\n"
        finally:
            process.kill()


def test_a_table_shows_text_as_it_is_and_never_cuts_a_number(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "10")
    print_table(["[/b]", "x"], [["[red]:smile:\x1b[0m", 194.630872]], digits=9)
    out = capsys.readouterr().out
    assert all(text in out for text in ("[/b]", r"[red]:smile:\x1b[0m", "194.630872"))


def test_values_in_cells_and_in_json():
    values = [np.float64("nan"), -0.0, np.True_, np.int64(12345), 1 - 2j]
    assert [cell(value) for value in values] == ["-", "0", "yes", "12,345", "1-2i"]
    assert jsonable({"a": np.array([np.inf, 1]), "z": np.complex64(1j)}) == {
        "a": [None, 1],
        "z": [0, 1],
    }


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_goes_to_standard_error_and_only_on_a_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("Working"):
        report_progress(1, 4)
    out, err = capsys.readouterr()
    assert not out
    assert "25%" in err if is_terminal else not err
