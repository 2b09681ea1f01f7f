"""Speed and memory, as ratios within one run.

    python benchmarks/run.py [NAME ...] [--slow-peers]

Fits are warm and without standard errors, unless a line says otherwise; each time is the least of a few.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from peers import best_of, r_fit, statsmodels_fit
from workloads import DIARY, SERIES, WIDE, Workload

import dynsem

HERE = Path(__file__).resolve().parent
SHARED = HERE.parents[1] / "shared"
CURVES = "curve :: spline(2, per=group); dev =~ 1*y; dev ~ dev[-1]; y ~ curve; y ~~ c(e, e)*y"
RANDOM = """level: within
X ~ rv(a)*X[-1] + rv(b)*Y; Y ~ rv(c)*Y[-1] + rv(d)*X[-1]; X ~~ rv(v)*X; Y ~~ rv(w)*Y
level: between
X ~~ Y"""
SLOW_PEERS = False


def show(what, ratio, target, *seconds):
    times = " against ".join(f"{each:.3g} s" for each in seconds)
    print(f"{what:<58} {ratio:>8.3g}  target {target:<12} {times}", flush=True)


def fit(workload, data, **options):
    found = dynsem.fit(workload.text, data, **{"subject": "id", "se": "none"} | options)
    assert found.converged or options.get("max_iter") == 0
    return found


def beside(what, own, peer, target):
    if peer is not None:
        if not -0.001 < own[1].loglik - peer[1] < 0.01:
            raise SystemExit(f"{what}: the maxima differ, {own[1].loglik} and {peer[1]}")
        show(what, peer[0] / own[0], target, own[0], peer[0])


def against_peers(name, workload, target):
    data = workload.data()
    own = best_of(lambda: fit(workload, data), 15)
    start = fit(workload, data, max_iter=0).matrices()
    beside(f"{name}: times statsmodels", own, statsmodels_fit(workload, data, start), target)
    if workload is SERIES or SLOW_PEERS:
        given = {key: np.asarray(start[key]).tolist() for key in "ZdRTQ"}
        times = 3 if workload is SERIES else 1
        beside(f"{name}: times OpenMx", own, r_fit("OpenMx", data, items=workload.names, times=times, **given), "none")


def series():
    against_peers("One series", SERIES, ">= 15")


def diary():
    against_peers("Diary", DIARY, ">= 250")


def wide():
    against_peers("Wide", WIDE, ">= 100")


def errors():
    data = DIARY.data()
    seconds = [best_of(lambda se=se: fit(DIARY, data, se=se), 15)[0] for se in ("observed", "none")]
    show("Diary: with standard errors, over without", seconds[0] / seconds[1], "<= 2.5", *seconds)


def cfa():
    text, data = "a =~ x1 + x2 + x3\nb =~ x4 + x5 + x6\nc =~ x7 + x8 + x9", dynsem.datasets.load("holzinger")
    own = best_of(lambda: dynsem.fit(text, data, group="school"), 15)
    beside(
        "Two-group CFA with errors: times lavaan",
        own,
        r_fit("lavaan", data, model=text, group="school", times=15),
        ">= 3",
    )


def evaluations(found):
    solution = found._solution
    return [best_of(lambda g=g: solution.fitted.evaluate(solution.theta, g), 40)[0] for g in (True, False)]


def score():
    for workload in (SERIES, DIARY, WIDE):
        both, alone = evaluations(found := fit(workload, workload.data()))
        show(f"Likelihood with score, over alone: {found.n_params} parameters", both / alone, "<= 3.5", both, alone)


def threads():
    workload = replace(DIARY, subjects=2000)
    data = workload.data()
    one, two = (best_of(lambda n=n: fit(workload, data, n_jobs=n), 7)[0] for n in (1, 2))
    show("Diary of 2,000 subjects: two threads, times one", one / two, ">= 1.6", two, one)


def curve_data(subjects):
    rng, t = np.random.default_rng(0), np.arange(24)
    y = np.sin(t / 4) * (1 + np.arange(subjects)[:, None] % 2) + rng.normal(0, 0.4, (subjects, 24))
    y += rng.multivariate_normal(0 * t, 0.7 * 0.9 ** abs(t - t[:, None]), subjects)
    subject = np.repeat(np.arange(subjects), 24)
    return pd.DataFrame({"id": subject, "g": subject % 2, "t": np.tile(t, subjects), "y": y.ravel()})


def measured(kind, size):
    """In a process of its own: seconds, peak megabytes, what the fit added to those, and the data's megabytes."""
    code = f"import run; run.measure({kind!r}, {size})"
    return json.loads(
        subprocess.run([sys.executable, "-c", code], cwd=HERE, capture_output=True, text=True, check=True).stdout
    )


def measure(kind, size):
    import resource

    def make(n):
        if kind == "curves":
            return CURVES, curve_data(n), {"time": "t", "group": "g"}
        workload = replace(DIARY, subjects=n) if kind == "subjects" else replace(SERIES, occasions=n)
        return workload.text, workload.data(), {}

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

    def run(text, data, options):
        assert dynsem.fit(text, data, subject="id", se="none", **options).converged

    run(*make(40))
    before, job = peak(), make(size)
    seconds = best_of(lambda: run(*job), 3)[0]
    print(json.dumps([seconds, peak(), peak() - before, job[1].memory_usage().sum() / 2**20]))


def scale():
    for kind, size in (("subjects", 2000), ("occasions", 100_000)):
        small, large = measured(kind, size), measured(kind, 10 * size)
        show(f"{10 * size:,} {kind}: time over {size:,}", large[0] / small[0], "<= 11", large[0], small[0])
        show(f"  peak memory ({large[1]:.0f} MB), over 4 x data + 400 MB", large[1] / (4 * large[3] + 400), "<= 1")


def bootstrap():
    found = fit(SERIES, SERIES.data())
    studies = [found.simulate(seed=k) for k in range(1000)]
    apart = best_of(lambda: [fit(SERIES, study) for study in studies], 1)[0]
    together = best_of(lambda: found.bootstrap(1000, seed=1, n_jobs=1), 2)[0]
    show("1,000 bootstrap fits on one core, over separate calls", together / apart, "<= 0.333", together, apart)


def startup():
    def command(*arguments, times=7, **variables):
        call = [sys.executable, *arguments]
        return best_of(
            lambda: subprocess.run(
                call, env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables, capture_output=True, check=True
            ),
            times,
        )[0]

    small = ("-m", "dynsem", "fit", "flow ~ flow[-1]", str(dynsem.datasets.path("nile")))
    imports = command("-c", "import statsmodels.tsa.statespace.mlemodel")
    with tempfile.TemporaryDirectory() as empty:
        first = command(*small, times=1, NUMBA_CACHE_DIR=empty)
    for what, seconds, target in (
        ("First compile", first, "40 s"), ("Small fit, new process", command(*small), "1.5 s"),
        ("dynsem --help", command("-m", "dynsem", "--help"), "0.3 s"),
    ):  # fmt: skip
        show(f"{what}: over importing statsmodels", seconds / imports, target, seconds, imports)


def curves():
    small, large = measured("curves", 500), measured("curves", 5000)
    show("Shared curves, 5,000 subjects: time over 500", large[0] / small[0], "<= 12", large[0], small[0])
    show(f"  peak memory ({large[1]:.0f} MB; the fit adds {large[2]:.0f}) over 500", large[1] / small[1], "<= 12")


def random_effects():
    values = "a ~ 0.2*1; b ~ 0.3*1; c ~ 0.3*1; d ~ 0*1; X ~~ 1*X; Y ~~ 1*Y; v ~~ 0.5*v; w ~~ 0.5*w"
    population = RANDOM.replace("X ~~ Y", values + "".join(f"; {name} ~~ 0.02*{name}" for name in "abcd"))
    seconds = []
    for subjects in (400, 100):
        data = dynsem.simulate(population, subjects=subjects, occasions=50, seed=1)
        seconds.append(best_of(lambda data=data: dynsem.fit(RANDOM, data, subject="id"), 1)[0])
    show("Eight random effects with errors: 400 subjects over 100", seconds[0] / seconds[1], "about 4", *seconds)


def studies():
    """On real studies that cannot be shipped; skipped without them."""
    if not SHARED.is_dir():
        return
    data = pd.read_csv(SHARED / "data/twolevel_sim2.csv")
    seconds = best_of(lambda: dynsem.fit(RANDOM, data, subject="id", time="day"), 2)[0]
    show("44 parameters with errors: times Mplus's logged 117 s", 117 / seconds, "20 s", seconds)
    data = pd.read_csv(SHARED / "data/progesterone.csv").rename(columns={"lpdg": "y"})
    seconds = best_of(lambda: dynsem.fit(CURVES, data, subject="cycle", time="day", group="conceptive"), 5)[0]
    show("Progesterone with errors: times the published 180 s", 180 / seconds, "1 s", seconds)
    data = pd.read_csv(SHARED / "data/esm_fisher2017.csv")
    factors = "p =~ energetic + enthusiastic + content; n =~ worried + afraid + down\n"
    flow, grid = (
        evaluations(dynsem.fit(factors + text, data, subject="id", time="start", interval="4h", se="none"))[0]
        for text in ("d(p) + d(n) ~ p + n", "p + n ~ p[-1] + n[-1]")
    )
    show("Continuous time: one evaluation over the gridded twin's", flow / grid, "<= 5", flow, grid)


def all_lags():
    """A two-level VAR of four items with all 16 lags random: 240 parameters. It takes minutes, so only on request."""
    items = ["happy", "relaxed", "anxious", "sad"]
    lines = [f"{a} ~ " + " + ".join(f"rv({a}_{b})*{b}[-1]" for b in items) for a in items]
    text = "\n".join(["level: within", *lines, "level: between", "happy ~~ relaxed + anxious + sad"])
    keys = {"subject": "id", "day": "day", "time": "beep", "se": "none"}
    seconds, found = best_of(lambda: dynsem.fit(text, SHARED / "data/esm_rowland2020.csv", **keys), 1)
    fixed = best_of(
        lambda: dynsem.fit(re.sub(r"rv\(\w+\)\*", "", text), SHARED / "data/esm_rowland2020.csv", **keys), 3
    )[0]
    print(found, found._solution.integration)
    show("All 16 lags random: time over the same with none", seconds / fixed, "converges", seconds, fixed)


def vectors():
    """Compile afresh, since cached code cannot be inspected, and count the arithmetic by register width."""
    code = """import dynsem; from dynsem.kalman.sweep import sweep
dynsem.fit("flow ~ flow[-1]", dynsem.datasets.path("nile"))
print(sweep.inspect_asm(sweep.signatures[0]))"""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    x86 = re.findall(r"\tv?(?:fn?m)?(?:add|sub|mul|div)\d*([ps])d", done.stdout)
    found = x86 or re.findall(r"\tf(?:add|sub|mul|div|mla|mls|madd|msub)\s+([vd])", done.stdout)
    share = (found.count("p") + found.count("v")) / len(found)
    show(f"Share of the kernel's {len(found)} float operations in vectors", share, "near 1")


ALL = [
    series,
    diary,
    errors,
    wide,
    cfa,
    score,
    threads,
    scale,
    bootstrap,
    startup,
    curves,
    random_effects,
    studies,
    vectors,
    all_lags,
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=", ".join(each.__name__ for each in ALL))
    parser.add_argument(
        "--slow-peers", action="store_true", help="OpenMx on the diary and wide workloads: many minutes"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - {each.__name__ for each in ALL}:
        parser.error(f"no benchmark is called {unknown.pop()}")
    SLOW_PEERS = args.slow_peers
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} processors, Python {platform.python_version()}")
    fit(small := Workload(2, 30, 2, 1), small.data(), max_iter=0)
    for each in ALL:
        if each.__name__ in args.names or not args.names and each is not all_lags:
            each()
