import os
import subprocess
import sys


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    code = "import numpy as np, dynsem.kalman.dynamics as d; d.stationary_covariance(np.zeros((1, 1)), np.ones((1, 1)))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert first.stderr.count("compiling the kernels") == 1
    assert "compiling" not in second.stderr
