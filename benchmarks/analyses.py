"""Agreed analyses: against statsmodels on real data, and their time as the rows grow.

    python -m benchmarks.analyses accuracy HEART_FOLDER LUNG_CSV
    python -m benchmarks.analyses rows

The folder has the UCI files `processed.*.data`. The CSV is lifelines' `datasets/lung.csv`.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

HEART = """
min_cell = 1
columns = ["age", "sex", "cp", "bp", "chol", "6", "7", "rate", "9", "10", "11", "12", "13", "num"]
[variables]
age = { type = "number" }
sex = { type = "category", levels = [0, 1] }
cp = { type = "category", levels = [1, 2, 3, 4] }
chol = { type = "number", missing = ["?", 0] }
rate = { type = "number", missing = ["?"] }
num = { type = "number" }
ill = { type = "category", column = "num", levels = [0, 1], merge = { 1 = [2, 3, 4] } }
"""
LUNG = """
min_cell = 1
[variables]
time = { type = "number" }
status = { type = "number" }
age = { type = "number" }
sex = { type = "number" }
"ph.ecog" = { type = "number" }
"meal.cal" = { type = "number" }
"""
MADE_UP = """
[variables]
age = { type = "number", min = 18, max = 110 }
dose = { type = "number" }
days = { type = "number" }
sex = { type = "category", levels = ["f", "m"] }
died = { type = "category", levels = ["no", "yes"] }
"""
FOLLOW_UP = 'time = "days"\nevent = "died"\n'
TIMED = {
    "table": 'variables = ["age", "dose", "sex"]\nby = "died"',
    "glm": 'family = "binomial"\nformula = "died ~ age * sex + log(dose)"',
    "cox": f'{FOLLOW_UP}formula = "age * sex + log(dose)"',
    "survival": f'{FOLLOW_UP}by = "sex"\ntimes = [365, 730, 1095]',
}


def run(variables: str, kind: str, terms: str, files: Sequence[Path]) -> tuple[pd.DataFrame, float]:
    """One analysis's table, and the seconds that the whole command took."""
    with tempfile.TemporaryDirectory() as folder:
        plan, command = Path(folder, "plan.toml"), Path(sys.executable).with_name("torch-lcc")
        plan.write_text(f'{variables}[[analyses]]\nname = "a"\nkind = "{kind}"\n{terms}\n')
        options, start = ["--local", plan, "--out", folder, "--data", *files], time.perf_counter()
        subprocess.run([command, "run", *map(str, options)], check=True, capture_output=True)
        return pd.read_csv(Path(folder, "a.csv")), time.perf_counter() - start


def compare(what: str, table: pd.DataFrame, estimates: pd.Series, errors: pd.Series) -> None:
    gaps = table[["estimate", "std_error"]].to_numpy() / np.column_stack([estimates, errors]) - 1
    print(f"| {what} | {abs(gaps[:, 0]).max():.0e} | {abs(gaps[:, 1]).max():.0e} |", flush=True)


def accuracy(heart: Path, lung: Path) -> None:
    print("| Model | Estimates | Standard errors |\n|---|--:|--:|")
    files = sorted(heart.glob("processed.*.data"))
    rows = pd.concat(pd.read_csv(path, header=None, na_values="?") for path in files)
    rows = rows[rows[4] != 0][[0, 1, 2, 4, 7, 13]].dropna()
    x = np.column_stack([np.ones(len(rows)), rows[0], rows[1], *(rows[2] == k for k in (2, 3, 4))])
    x = np.column_stack([x, rows[4], rows[7], rows[0] * rows[1]])
    for family, name in (("gaussian", "num"), ("binomial", "ill"), ("poisson", "num")):
        terms = f'family = "{family}"\nformula = "{name} ~ age * sex + cp + chol + rate"'
        y = rows[13].clip(upper=1 if name == "ill" else None).to_numpy()
        fit = sm.GLM(y, x, getattr(sm.families, family.capitalize())()).fit(tol=1e-13)
        compare(
            f"Four hospitals, {family}", run(HEART, "glm", terms, files)[0], fit.params, fit.bse
        )
    rows, names = pd.read_csv(lung).dropna(subset="inst"), ["age", "sex", "ph.ecog", "meal.cal"]
    with tempfile.TemporaryDirectory() as folder:
        for site, own in rows.groupby("inst"):
            own.to_csv(Path(folder, f"{site}.csv"), index=False)
        terms = f'time = "time"\nevent = "status"\nformula = "{" + ".join(names)}"'
        table = run(LUNG, "cox", terms, files := sorted(Path(folder).iterdir()))[0]
    rows = rows.dropna(subset=names)
    strata, status = rows.inst.to_numpy(), rows.status.to_numpy()
    fit = sm.PHReg(rows.time, rows[names], status, strata=strata, ties="efron").fit()
    compare(f"Lung cancer at {len(files)} institutions, Cox", table, fit.params, fit.bse)


def growth() -> None:
    rng, files = np.random.default_rng(0), dict[int, list[Path]]()
    print("| Analysis | 100,000 rows | 1,000,000 rows | Ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for size in (10**5, 10**6):
            age = rng.uniform(18, 100, size).round(1)
            rows = pd.DataFrame(
                {
                    "age": age,
                    "dose": rng.lognormal(size=size),
                    "days": rng.exponential(3000 / np.exp(age / 50)).round(),
                    "sex": rng.choice(["f", "m"], size),
                    "died": np.where(rng.logistic(size=size) < age / 30 - 2, "yes", "no"),
                }
            )
            files[size] = [Path(folder, f"{size}-{site}.csv") for site in range(4)]
            for site, path in enumerate(files[size]):
                rows[site::4].to_csv(path, index=False)
        for kind, terms in TIMED.items():
            few, many = (run(MADE_UP, kind, terms, own)[1] for own in files.values())
            print(f"| `{kind}` | {few:.1f} s | {many:.1f} s | {many / few:.1f} |", flush=True)


if __name__ == "__main__":
    accuracy(*map(Path, sys.argv[2:])) if sys.argv[1] == "accuracy" else growth()
