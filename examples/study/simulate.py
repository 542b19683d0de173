"""Writes the example's five CSV files. The patients in them are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd

SIZES = {"central": 190, "east": 120, "north": 160, "south": 140, "west": 70}


def simulate(rng: np.random.Generator, size: int) -> pd.DataFrame:
    age, sex = rng.normal(63, 9, size).round(), rng.choice(["female", "male"], size)
    stage = rng.choice(3, size, p=[0.35, 0.35, 0.3])
    weight_loss = rng.normal(6 + 3 * stage, 8).round(1)
    risk = 0.02 * (age - 63) + 0.45 * (sex == "male") + 0.4 * stage + rng.normal(0, 0.2)
    death, censoring = 900 * np.exp(-risk) * rng.weibull(1.2, size), rng.uniform(200, 1500, size)
    table = {
        "age": age.astype(int),
        "sex": sex,
        "stage": np.array(["I", "II", "III"])[stage],
        "weight_loss": np.where(rng.random(size) < 0.01, np.nan, weight_loss),
        "days": np.ceil(np.minimum(death, censoring)).astype(int),
        "died": (death <= censoring).astype(int),
    }
    return pd.DataFrame(table)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for site, count in SIZES.items():
        simulate(generator, count).to_csv(Path(__file__).with_name(f"{site}.csv"), index=False)
