import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import dynsem
from dynsem.cli import main

PUPILS = str(dynsem.datasets.path("holzinger"))
DIARY = str(dynsem.datasets.path("diary"))


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.txt").write_text("f =~ x1 + x2 + x3\n", "utf-16")
    return str(tmp_path / "model.txt")


def test_json_holds_the_python_result(model, capsys):
    assert main(["fit", model, PUPILS, "--group", "school", "--group-equal", "loadings,intercepts", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    fit = dynsem.fit("f =~ x1 + x2 + x3", PUPILS, group="school", group_equal=["loadings", "intercepts"])
    assert (found["loglik"], found["n_params"], found["converged"]) == (fit.loglik, fit.n_params, True)
    assert list(pd.DataFrame(found["estimates"]).est) == list(fit.estimates().est)


def test_files_are_written_but_never_over_an_input(model, tmp_path, capsys):
    out = [str(tmp_path / name) for name in ("fit.dynsem", "table.csv", "fit.html")]
    assert main(["fit", model, PUPILS, "--save", out[0], "--output", out[1], "--report", out[2]]) == 0
    assert capsys.readouterr().out == dynsem.load(out[0]).summary() + "\n"
    assert len(pd.read_csv(out[1])) == 11 and os.path.getsize(out[2]) > 1000
    assert main(["fit", model, PUPILS, "--save", model]) == 1
    assert "would replace" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.txt", PUPILS], "cannot be read"),
        (["fit", "x1 ~ x2", "absent.csv"], "absent.csv"),
        (["fit", "x1 ~ x22", PUPILS], "Did you mean 'x2'"),
        (["fit", "x1 ~ x2", PUPILS, "--subject", "pupil"], "pupil"),
        (["fit", "f =~ x1 + x2 + x3 + x4", PUPILS, "--max-iter", "1"], "did not converge"),
        (["check", "y ~ x1-x2"], "line 1"),
    ],
)
def test_a_failure_is_a_message_and_a_nonzero_exit(arguments, message, capsys):
    assert main(arguments) == 1
    assert message in capsys.readouterr().err


def test_check_shows_the_implied_model_without_data(capsys):
    assert main(["check", "f =~ y1 + a*y2; f ~ f[-1] + x"]) == 0
    out = capsys.readouterr().out
    assert "8 free" in out and "f = p2*f[-1] + p3*x + e(f)" in out and "Fixed regressors: x" in out
    table = dynsem.parameters("f =~ x1 + x2", PUPILS, group="school", group_equal="loadings")
    assert list(table.query("op == '=~'").number) == [0, 1, 0, 1]


def test_describe_prints_compliance(capsys):
    assert main(["describe", DIARY, "--subject", "id", "--day", "day", "--time", "beep", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["subjects"]) == 80


def test_help_imports_nothing_heavy():
    code = (
        "import sys, dynsem.cli; dynsem.cli.build_parser().format_help(); print({'numpy', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_a_long_fit_and_leaves_no_file(tmp_path):
    command = [sys.executable, "-m", "dynsem", "fit", "happy ~ happy[-1]", DIARY, "--starts", "1000000", "--progress"]
    with subprocess.Popen(
        [*command, "--save", str(tmp_path / "fit")],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        seen = b""
        while b"log-likelihood" not in seen and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and b"Traceback" not in rest and not list(tmp_path.iterdir())
